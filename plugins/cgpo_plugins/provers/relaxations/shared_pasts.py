"""A lower bound for every class at once: scenarios that share a past force the same actions.

A policy sees only the past. So take a tree of scenarios that part at a few steps, and let a program
choose one action for each of its nodes. No policy has a smaller loss in those scenarios.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from cgpo_framework import Expr, all_of, minimum
from cgpo_framework.plugin import (
    TOLERANCE,
    Array,
    Prover,
    Scenario,
    Search,
    Unknowns,
    Variable,
    exprs,
    may_give_nan,
    unroll,
)

#: Other provers often close the gap at once, so this one waits for this effort.
_DUE = 2
#: The most nodes in all the tree's episodes. Larger programs seldom get their bound above 0.
_MOST_NODES = 40_000
#: A tree's programs may take so many branches.
_BRANCHES = 200
#: A saved tree has its plans, and may take this share of the time left.
_SHARE_AGAIN = 0.3
#: It gives up after so many trees in a row that have not raised the bound.
_MISSES = 2


class SharedPasts(Prover):
    name = "shared pasts"
    priority, objectives = -3, ("regret", "worst")
    heeds_assumptions = True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._depth = self._misses = 0

    def bound_class(self, target: float, effort: int) -> None:
        """The trees' depth follows the effort's logarithm, so their size grows in step with it."""
        search, problem = self.search, self.search.problem
        has_noise = any(each.low < each.high for each in problem.draws)
        # Without noise a policy may know all, and the best plan's cost is still a bound.
        is_trivial = not has_noise and (search.pool.needs_plans or problem.has_one_scenario)
        if effort < _DUE or is_trivial or search.options.strict_epsilon or search.has_exact_prover:
            return
        most = int(min(problem.horizon, math.log2(_MOST_NODES / (problem.size * problem.horizon))))
        if not has_noise and most >= 0:
            most = 1
        if not self._depth and (not search.lower_bound or not search.pool.needs_plans):
            self._prove_again(most, target)
        depth = min(effort.bit_length() + 1, most)
        if depth > self._depth and self._misses < _MISSES and search.lower_bound < target:
            before, self._depth = search.lower_bound, depth
            worst = search.pool.worst(search.candidate[0])[0] if search.candidate else -1
            self.prove(search.pool[worst], depth, search.clock.allowance, _BRANCHES)
            self._misses = 0 if search.lower_bound > before else self._misses + 1

    def _prove_again(self, most: int, target: float) -> None:
        """A pool that comes from a run file holds that run's trees. The deepest go first."""
        search = self.search
        known = {
            (each.start + 0.0).tobytes() + (each.noise + 0.0).tobytes() for each in search.pool
        }
        done: set[frozenset[bytes]] = set()
        depths = range(most, max(0, min(most - 1, _DUE.bit_length())), -1)
        for depth, base in itertools.product(depths, list(search.pool)):
            start = (base.start + 0.0).tobytes()
            keys = (
                start + (x + 0.0).tobytes()
                for x, _ in _tree(search.problem.draws, base.noise, depth)
            )
            leaves = frozenset(itertools.takewhile(known.__contains__, keys))
            if len(leaves) == 2**depth and leaves not in done and search.lower_bound < target:
                done.add(leaves)
                self.prove(base, depth, _SHARE_AGAIN * search.clock.remaining, None)

    def prove(self, worst: Scenario, depth: int, seconds: float, branches: int | None) -> None:
        """Raise the lower bound by a tree around one scenario, which parts at so many steps."""
        search, problem = self.search, self.search.problem
        deadline = search.clock.elapsed + seconds
        needs_plans = search.pool.needs_plans
        unknowns, gains, legal = Unknowns.of(problem), [], []
        pasts: dict[bytes, int] = {}
        box: dict[Expr, tuple[float, float]] = {}
        for noise, nodes in _tree(problem.draws, worst.noise, depth):
            if (index := search.pool.add(worst.start, noise, worst.plan)) is None:
                return
            if branches and needs_plans and not search.clock.is_past(deadline - seconds / 2):
                search.improve_plan(index, branches)
            leaf = search.pool[index]
            if problem.assumptions:  # the pool may have moved it, and with that its past
                seen = (leaf.start.tobytes() + leaf.noise[:t].tobytes() for t in range(len(nodes)))
                nodes = [f"{t}:{pasts.setdefault(x, len(pasts))}" for t, x in enumerate(seen)]
            plan = [[_at(action, node) for action in problem.actions] for node in nodes]
            box.update({each.expr: (each.low, each.high) for row in plan for each in row})
            fixed = attrs.evolve(
                unknowns.fixed(leaf.start, leaf.noise), plan=list(map(exprs, plan))
            )
            episode = unroll(problem, search.pool.planner.step, fixed)
            legal.append(episode.legal)
            if not needs_plans:
                gains.append(episode.value)
            elif leaf.plan is not None:
                gains.append(episode.value - leaf.plan_return)
        if not gains:
            return
        least, given = minimum(0, *gains) if needs_plans else minimum(*gains), all_of(legal)
        if may_give_nan([least, given], box):
            return
        left = max(deadline - search.clock.elapsed, seconds / 4)
        # No replay is likely to expose a wrong answer here, since few actions suit every leaf.
        proof = search.maximise(least, box, left, given, branches, must_be_checked=True)
        if math.isfinite(bound := -proof.upper_bound):
            by = ", ".join((self.name, *proof.rests_on))
            search.raise_lower_bound(bound - TOLERANCE * (1 + abs(bound)), by)


def _at(action: Variable, node: str) -> Variable:
    return attrs.evolve(action, role="choice", name=f"{action.name}@{node}")


def _tree(draws: Sequence[Variable], noise: Array, depth: int) -> Iterator[tuple[Array, list[str]]]:
    """Each leaf's noise, and at each step a name for all that has been drawn before it.

    The steps are cut into stretches. In each, the noise is as given, or at the far end instead.
    """
    low, high = np.array([(each.low, each.high) for each in draws]).reshape(-1, 2).T
    far = np.where(noise > (low + high) / 2, low, high)
    stretch = np.arange(len(noise)) * depth // len(noise)
    for turns in itertools.product((0, 1), repeat=depth):
        turned = np.array(turns)[stretch]
        seen = [0, *(stretch[:-1] + 1)]
        nodes = [f"{time}{turns[:count]}" for time, count in enumerate(seen)]
        yield np.where(turned[:, None], far, noise), nodes
