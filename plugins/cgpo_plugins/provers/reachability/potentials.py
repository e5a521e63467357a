"""Potentials: a few programs on one step bound a sum over any number of steps.

For any function h of the states, the terms h(next) - h(now) cancel along an episode. So if

    gain + discount * h(next) - h(now) <= c

in every step, the gains add up to at most the discounted sum of c. A good h moves each cost to the
step that causes it. Over the pair of plan and policy, it also cancels what the noise costs both.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cgpo_framework import Expr, Policy
from cgpo_framework.plugin import (
    TOLERANCE,
    Array,
    Proof,
    Prover,
    Subject,
    enclose,
    exprs,
    may_give_nan,
    walk,
)
from cgpo_plugins.provers.reachability.fitting import Features, Potential, fit
from cgpo_plugins.provers.reachability.reachable_sets import (
    Region,
    bound_so_far,
    checked_region,
    proven_region,
)
from cgpo_plugins.provers.reachability.stages import Chain, Stage

#: With more states, a search for the worst step no longer finds it.
_MOST_STATES = 24
#: A potential is solved for only if it promises to lower the bound by this share.
_WORTH = 0.02
#: The share of the time for fitting; and the sampled episodes and states that place the kinks.
_FOR_FITTING, _EPISODES, _MOST_VISITED = 0.5, 32, 4096
#: The potential's terms cancel, so a solver's error may be this share of them, on top.
_CANCELLED = 1e-8
#: And within the potential, rounding may be this share of its terms' sizes.
_ROUNDED = 1e-13

#: Whose gains are added up: the plans', as None, and minus a policy's.
Sides = list[Policy | None]


class Potentials(Prover):
    name = "potentials"
    priority, is_slow = 3, True

    def bound_plans(self, seconds: float) -> Proof | None:
        return self._find([None], seconds)

    def bound_loss(self, policy: Policy, seconds: float) -> Proof | None:
        return self._find([policy], seconds)

    def bound_regret(self, policy: Policy, seconds: float) -> Proof | None:
        return self._find([None, policy], seconds)

    def check(
        self, about: Subject, policy: Policy, evidence: Mapping[str, Any], seconds: float
    ) -> Proof | None:
        search, deadline = self.search, self.search.clock.elapsed + seconds
        sides: Sides = [None] * (about != "loss")
        sides += [policy] * (about != "plans")
        regions = self._suited(
            checked_region(search, side, saved, seconds)
            for side, saved in zip(sides, evidence["regions"], strict=True)
        )
        if regions is None:
            return None
        chain = self._chain(sides, regions)
        potential = Potential.read(evidence["potential"], len(chain.states))
        return self._prove(chain, regions, potential, deadline)

    def _suited(self, regions: Iterable[Region | None]) -> list[Region] | None:
        """Finite boxes for a legal policy or the plans, in episodes that all run to the horizon."""
        problem, found = self.search.problem, []
        may_end = problem.terminal.op != "const" or problem.terminal.value
        if may_end or not 0 < len(problem.states) <= _MOST_STATES:
            return None
        for region in regions:
            if region is None or not region.is_legal or len(region.boxes) < problem.horizon:
                return None
            if not all(math.isfinite(b - a) for a, b in region.box.values()):
                return None
            found.append(region)
        return found

    def _chain(self, sides: Sides, regions: list[Region]) -> Chain:
        problem, step = self.search.problem, self.search.pool.planner.step
        first, *others = (
            Chain.of_plans(problem, step, region.boxes)
            if side is None
            else Chain.of_policy(side, region.boxes)
            for side, region in zip(sides, regions, strict=True)
        )
        return first.beside(others[0], problem) if others else first

    def _find(self, sides: Sides, seconds: float) -> Proof | None:
        """Fit a potential, and prove its bound if that promises to beat the known one."""
        search, clock, policy = self.search, self.search.clock, sides[-1]
        regions = self._suited(proven_region(search, side) for side in sides) if seconds else None
        if regions is None:
            return None
        deadline, chain, known = (
            clock.elapsed + seconds,
            self._chain(sides, regions),
            regions[0].bound,
        )
        if policy is not None and chain.twins:
            known = bound_so_far(search, policy)
        visited = self._visited(chain, regions[-1], policy)
        features = Features.of(chain, visited)
        weights = fit(
            chain,
            chain.stages(search.problem),
            features,
            visited,
            search.problem.discount,
            self._repair(),
            bar=known - _WORTH * abs(known) if known < math.inf else known,
            is_late=lambda: clock.is_past(deadline - (1 - _FOR_FITTING) * seconds),
        )
        if weights is None:
            return None
        return self._prove(chain, regions, Potential(features, weights), deadline)

    def _prove(
        self, chain: Chain, regions: list[Region], potential: Potential, deadline: float
    ) -> Proof | None:
        stages = chain.stages(self.search.problem)
        total, sources = 0.0, [name for region in regions for name in region.rests_on]
        for done, stage in enumerate(stages):
            share = 2 / (len(stages) - done + 1)  # most end early, and leave their time
            proof = self._solve(stage, potential, share * (deadline - self.search.clock.elapsed))
            if proof.upper_bound == math.inf:
                return None
            total += stage.weight * proof.upper_bound
            sources += proof.rests_on
        over = "the plan's and the policy's states" if chain.twins else "the states"
        how = f"a potential over {over}, whose changes cancel along an episode"
        saved = [region.evidence for region in regions]
        evidence = {"regions": saved, "potential": potential.saved()} if all(saved) else None
        return Proof(total, tuple(dict.fromkeys(sources)), how, evidence)

    def _solve(self, stage: Stage, potential: Potential, seconds: float) -> Proof:
        """A stage's c. Its error counts once for each step, so the tolerance is added to it."""
        pairs = [(stage.now, -1.0), (stage.after, self.search.problem.discount)]
        pairs = [(states, factor) for states, factor in pairs if states]
        terms = [stage.gain, *(factor * potential.of(states) for states, factor in pairs)]
        quantity = sum(terms[1:], terms[0])
        if seconds <= 0 or may_give_nan([quantity, stage.given], stage.box):
            return Proof(math.inf)
        proof = self.search.maximise(quantity, stage.box, seconds, stage.given)
        if not math.isfinite(proof.upper_bound):
            return Proof(math.inf)
        spans = enclose(walk([*terms, *stage.now, *stage.after]), stage.box)
        size = float(sum(np.max(np.abs(spans[each])) for each in terms))
        error = TOLERANCE * (1 + abs(proof.upper_bound)) + _CANCELLED * size
        for states, factor in pairs:
            error += _ROUNDED * abs(factor) * potential.size([spans[each] for each in states])
        return Proof(proof.upper_bound + error if error < math.inf else math.inf, proof.rests_on)

    def _repair(self) -> dict[Expr, Expr]:
        """For the fit, plans' actions are moved inside the preconditions, or few would count."""
        problem = self.search.problem
        if not problem.restricts_actions:
            return {}
        return dict(
            zip(exprs(problem.actions), self.search.pool.repairer.step.actions, strict=True)
        )

    def _visited(self, chain: Chain, region: Region, policy: Policy | None) -> Array:
        """Rows of the chain's states, from the policy's episodes or else the best plans'."""
        pool, rng = self.search.pool, np.random.default_rng(0)
        found = [np.array(list(region.boxes[0].values()), dtype=float).T]
        if policy is not None:
            run = self.search.fast(policy.simulator).run(*pool.sample(rng, _EPISODES), record=True)
            found.append(run.states.reshape(-1, found[0].shape[1]))
        elif planned := [each for each in pool if each.plan is not None][-_EPISODES:]:
            rows = [(each.start, each.noise, each.plan) for each in planned]
            start, noise, plans = map(np.array, zip(*rows, strict=True))
            run = self.search.fast(pool.planner).run(start, noise, plans, record=True)
            found.append(run.states.reshape(-1, found[0].shape[1]))
        states = np.concatenate(found)
        states = rng.permutation(states[np.isfinite(states).all(axis=1)])[:_MOST_VISITED]
        return np.hstack([rng.permutation(states) for _ in chain.paths])
