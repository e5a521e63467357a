"""How far a policy is proven safe, where it is not for all its steps; and the sets that show it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import attrs

from cgpo_framework.engine.horizons import first_break
from cgpo_framework.engine.records import Certificate, SafeSteps
from cgpo_framework.engine.search import Search
from cgpo_framework.policy.policy import Policy

#: A result keeps the states' ranges only if they are at most so many.
_MOST_RANGES = 20_000


def safety_of(search: Search, known: Certificate) -> dict[str, Any]:
    """The fields of a result."""
    policy, problem = known.policy, search.problem
    if search.claims("legality", policy) and not known.is_illegal:
        found = SafeSteps(0, (), search.enclose_states(policy) if problem.invariants else ())
        is_open = known.upper_bound == math.inf and not problem.is_endless
        return {"safe_through": problem.horizon if is_open else None, **_sets(search, found)}
    if known.upper_bound < math.inf or (known.violation and not known.is_illegal):
        return {}
    labels = tuple(each.label for each in policy.simulator.step.checks)
    proofs = list(_partial_proofs(search, policy))
    if known.is_illegal and known.witness is not None:
        broken = first_break(policy, known.witness) or math.inf
        proofs, labels = [each for each in proofs if each.count < broken], ()
    best = max(proofs, key=lambda x: (x.count, -len(x.open_checks or labels)), default=SafeSteps(0))
    drawn = max(proofs, key=lambda x: (min(len(x.boxes), x.count + 1), x is best), default=best)
    return {
        "safe_through": best.count if policy.simulator.step.checks else None,
        "open_constraints": labels and (best.open_checks or labels),
        **_sets(search, drawn),
    }


def _partial_proofs(search: Search, policy: Policy) -> Iterator[SafeSteps]:
    trust, own = search.ledger.trust, search.ledger.safe_steps.get(policy.rules)
    yield from [own] if own is not None and trust.holds(own.rests_on) else ()
    for name, prover in search.provers.items() if search.strategy.shortcuts else ():
        with search.guarded(f"prover {name}"):
            found = prover.safe_steps(policy)
            if found is not None and trust.holds(found.rests_on):
                yield attrs.evolve(found, boxes=list(found.boxes))


def _sets(search: Search, found: SafeSteps) -> dict[str, Any]:
    states = search.problem.states
    if not search.problem.invariants or len(found.boxes) * len(states) > _MOST_RANGES:
        return {}
    ranges = (
        tuple(
            tuple(float(end) if math.isfinite(end) else None for end in box[x.expr]) for x in states
        )
        for box in found.boxes[: search.problem.horizon]
    )
    return {"proven_ranges": tuple(ranges)}
