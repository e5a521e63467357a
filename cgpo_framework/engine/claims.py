"""The bound on a policy's loss that follows from a set of claims."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs

from cgpo_framework.engine.records import Certificate, Claim


def with_claims(
    known: Certificate, own: Sequence[Claim], plans: Sequence[Claim] | None
) -> Certificate:
    """A certificate with the claims' bound, if that is tighter and violations are ruled out.

    `own` are the claims on its policy. `plans` is None if the loss is a cost, and not a regret.
    """
    legal, proofs = [each for each in own if each.about == "legality"], list(_proofs(own, plans))
    if not legal or not proofs:
        return known
    parts = min(proofs, key=lambda parts: (parts[0].about != "mean", _sum(parts)))
    final = known.final or any(all(each.final for each in parts) for parts in proofs)
    is_exact = parts[0].about == "mean"
    if (not is_exact, _sum(parts)) >= (not known.is_exact_mean, known.upper_bound):
        return attrs.evolve(known, final=final)
    sources = {name for each in parts for name in each.by}
    legality = min(legal, key=lambda each: len(set(each.by) - sources))
    return attrs.evolve(
        known,
        upper_bound=_sum(parts),
        proved_by=tuple(dict.fromkeys(name for each in (*parts, legality) for name in each.by)),
        proof=tuple(each.lemma for each in (legality, *parts)),
        final=final,
    )


def _proofs(own: Sequence[Claim], plans: Sequence[Claim] | None) -> Iterator[list[Claim]]:
    """Each set of claims whose bounds add up to one on the loss."""
    for claim in own:
        if claim.about in (("loss", "cost", "mean") if plans is None else ("regret",)):
            yield [claim]
        elif plans is not None and claim.about == "loss":
            yield from ([claim, plan] for plan in plans)  # the worst cost + the best plan's return


def _sum(parts: Sequence[Claim]) -> float:
    return float(sum(each.bound for each in parts))
