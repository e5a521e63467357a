"""Independent parts: each is certified alone, and their bounds are added up.

Parts that differ only in their names are certified once. The sum is exact unless parts share a
draw or a constraint; then each has its own worst noise, and its plan has the constraint to itself.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from cgpo_framework import Policy
from cgpo_framework.plugin import (
    TOLERANCE,
    Problem,
    Proof,
    Prover,
    Scenario,
    Subject,
    enclose,
    walk,
)
from cgpo_plugins.provers.reachability.paths import ROUNDING
from cgpo_plugins.provers.reachability.reachable_sets import proven_region
from cgpo_plugins.provers.relaxations.splitting import columns_of, parts_of, shape_of, terms_of

#: Each part starts from its share of so many of the policy's worst scenarios.
_SCENARIOS = 8
#: One part without a bound wastes all the others, so they may overrun by this share.
_OVERTIME = 0.5


class IndependentParts(Prover):
    name = "independent parts"
    priority, objectives = 2, ("regret", "worst")

    def bound_regret(self, policy: Policy, seconds: float) -> Proof | None:
        return self._prove(policy, None, seconds)

    def check(
        self, about: Subject, policy: Policy, evidence: Mapping[str, Any], seconds: float
    ) -> Proof | None:
        return (
            self._prove(policy, evidence["parts"], seconds) if about in ("regret", "cost") else None
        )

    def _prove(self, policy: Policy, saved: Sequence[Any] | None, seconds: float) -> Proof | None:
        search, problem = self.search, self.search.problem
        deadline, needs_plans = search.clock.elapsed + seconds, search.pool.needs_plans
        if problem.terminal.op != "const" or not (parts := parts_of(policy, needs_plans)):
            return None
        if (bound := self._rounding(policy)) == math.inf:
            return None
        alike: dict[Hashable, list[Problem]] = {}
        for part in parts:
            alike.setdefault(shape_of(policy.on_part(part)), []).append(part)
        worst = np.argsort(-search.pool.regrets(policy), kind="stable")[:_SCENARIOS]
        seeds = [search.pool[index] for index in worst]
        seeds = [each for each in seeds if each.plan is not None or not needs_plans]
        proofs, witnesses = [], []
        for done, same in enumerate(alike.values()):
            if search.clock.is_past(deadline + _OVERTIME * seconds):
                return None
            proof, witness = search.certify_part(
                policy.on_part(same[0]),
                [self._share(each, same[0]) for each in seeds],
                max(0.0, deadline - search.clock.elapsed) / (len(alike) - done),
                None if saved is None else saved[done],
            )
            if proof.upper_bound == math.inf:
                return None
            # Each part's bound has its own tolerance, and costs of either sign may cancel.
            error = TOLERANCE * (1 + 2 * max(0.0, -proof.upper_bound))
            bound += len(same) * (proof.upper_bound + error)
            proofs.append(proof)
            witnesses += [(part, witness) for part in same]
        for seed in seeds[:1]:
            self._join(seed, witnesses)
        hows = "; ".join(dict.fromkeys(each.how for each in proofs))
        return Proof(
            bound - TOLERANCE,
            tuple(dict.fromkeys(name for each in proofs for name in each.rests_on)),
            f"adding up the bounds of {len(parts)} independent parts (from {hows})",
            {"parts": [each.evidence for each in proofs]},
        )

    def _rounding(self, policy: Policy) -> float:
        """How far the parts' returns can be from adding up to the whole one's, for two episodes.

        A legal policy's actions are a plan, so the plans' boxes hold its states too.
        """
        problem, region = self.search.problem, proven_region(self.search)
        if region is None:
            return math.inf
        terms = list(terms_of(problem.reward))
        others = {each.expr: (each.low, each.high) for each in (*problem.actions, *problem.draws)}
        spans = enclose(walk(terms), {**others, **region.box})
        size = sum(float(np.max(np.abs(spans[each]))) for each in terms)
        size *= sum(problem.discount**time for time in range(problem.horizon))
        error = 2 * ROUNDING * (len(terms) + problem.horizon) * size
        return error if error < math.inf else math.inf

    def _share(self, whole: Scenario, part: Problem) -> Scenario:
        states, draws, actions = columns_of(part, self.search.problem)
        plan = None if whole.plan is None else whole.plan[:, actions]
        return Scenario(whole.start[states], whole.noise[:, draws], plan)

    def _join(self, seed: Scenario, witnesses: list[tuple[Problem, Scenario | None]]) -> None:
        """Add the scenario in which each part meets its worst."""
        start, noise = seed.start.copy(), seed.noise.copy()
        plan = np.array(seed.plan) if self.search.pool.needs_plans else None
        for part, witness in witnesses:
            if witness is not None and (plan is None or witness.plan is not None):
                states, draws, actions = columns_of(part, self.search.problem)
                start[states], noise[:, draws] = witness.start, witness.noise
                if plan is not None:
                    plan[:, actions] = witness.plan
        self.search.pool.add(start, noise, plan)
