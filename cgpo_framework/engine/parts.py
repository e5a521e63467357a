"""A part's certificate as a proof that a run file can keep, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

from cgpo_framework.engine.demands import Demands
from cgpo_framework.engine.records import Certificate, Lemma, Proof
from cgpo_framework.tolerances import TOLERANCE


def as_proof(found: Certificate) -> Proof:
    """Its evidence has the bound and all the lemmas."""
    how = ", and ".join(dict.fromkeys(each.how for each in found.proof if each.about != "legality"))
    lemmas = [{**attrs.asdict(each, recurse=False), "by": list(each.by)} for each in found.proof]
    evidence = {"bound": float(found.upper_bound), "proof": lemmas}
    return Proof(found.upper_bound, found.proved_by, how, evidence)


def demands_on_part(whole: Demands, evidence: Mapping[str, Any] | None) -> Demands:
    """With evidence, it is enough to reach the saved bound again."""
    if evidence is None:
        return Demands(whole.precision, last_resort=whole.last_resort)
    bound = float(evidence["bound"])
    return attrs.evolve(
        whole,
        wanted_upper=bound + TOLERANCE * abs(bound),
        saved_proof=tuple(Lemma(**each) for each in evidence["proof"]),
    )
