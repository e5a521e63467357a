"""A lower bound for every class at once: scenarios that share a past force the same actions.

A policy sees only the past. So take a tree of scenarios that part at a few steps, and let a program
choose one action for each of its nodes. No policy has a smaller loss in those scenarios.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from cgpo_framework import minimum
from cgpo_framework.plugin import Array, Claim, Prover, Scenario, Search, Variable
from cgpo_plugins.provers.relaxations.trees import MOST_NODES, ScenarioTree

#: Other provers often close the gap at once, so this one waits for this effort.
_DUE = 2
#: Each unit of effort pays for so many nodes of the graph. Building them cannot be cut short.
_NODES_PER_EFFORT = 1_000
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
        most = self.deepest
        if not has_noise and most >= 0:
            most = 1
        if not self._depth and (not search.lower_bound or not search.pool.needs_plans):
            self._prove_again(most, target)
        affordable = math.log2(_NODES_PER_EFFORT * effort / (problem.size * problem.horizon))
        depth = min(effort.bit_length() + 1, most, int(affordable))
        if depth > self._depth and self._misses < _MISSES and search.lower_bound < target:
            before, self._depth = search.lower_bound, depth
            worst = search.pool.worst(search.candidate[0])[0] if search.candidate else -1
            self.prove(search.pool[worst], depth, search.clock.allowance, _BRANCHES)
            self._misses = 0 if search.lower_bound > before else self._misses + 1

    @property
    def deepest(self) -> int:
        """The most steps at which a tree may part."""
        problem = self.search.problem
        return int(min(problem.horizon, math.log2(MOST_NODES / (problem.size * problem.horizon))))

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
        tree, gains = ScenarioTree(search), []
        pasts: dict[bytes, int] = {}
        for noise, nodes in _tree(problem.draws, worst.noise, depth):
            if (index := search.pool.add(worst.start, noise, worst.plan)) is None:
                return
            if branches and needs_plans and not search.clock.is_past(deadline - seconds / 2):
                search.improve_plan(index, branches)
            leaf = search.pool[index]
            if problem.assumptions:  # the pool may have moved it, and with that its past
                seen = (leaf.start.tobytes() + leaf.noise[:t].tobytes() for t in range(len(nodes)))
                nodes = [f"{t}:{pasts.setdefault(x, len(pasts))}" for t, x in enumerate(seen)]
            value = tree.add(leaf.start, leaf.noise, nodes)
            if not needs_plans:
                gains.append(value)
            elif leaf.plan is not None:
                gains.append(value - leaf.plan_return)
        if gains:
            least = minimum(0, *gains) if needs_plans else minimum(*gains)
            left = max(deadline - search.clock.elapsed, seconds / 4)
            bound, sources = tree.least_loss(least, left, branches)
            by, how = (self.name, *sources), "a program over a tree of scenarios"
            evidence = {
                "start": worst.start.tolist(),
                "noise": worst.noise.tolist(),
                "depth": depth,
            }
            search.enter(Claim("best possible", bound, by=by, how=how, evidence=evidence))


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
