"""Checking a saved proof. Only what a prover makes of the evidence counts, and no saved figure."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import get_args

import attrs

from cgpo_framework.engine.records import RESUMED, SAVED, Claim, Lemma, Subject
from cgpo_framework.errors import InputError
from cgpo_framework.extensions import Prover
from cgpo_framework.model.policy import Policy


def to_check(proof: Sequence[Lemma]) -> list[Lemma]:
    """The lemmas that have evidence. Legality goes last, since a bound on the loss settles it."""
    known = [each for each in proof if each.about in get_args(Subject)]
    usable = [each for each in known if each.evidence and each.by]
    return sorted(usable, key=lambda each: each.about == "legality")


def checked(
    lemma: Lemma, about: Subject, provers: Mapping[str, Prover], policy: Policy, seconds: float
) -> Claim | None:
    """What the lemma's own prover, if it is there, proves from the evidence."""
    name, proof = lemma.by[0].removesuffix(RESUMED), None
    with contextlib.suppress(InputError):  # such as a number that no expression can hold
        if name in provers:
            proof = provers[name].check(about, policy, lemma.evidence or {}, seconds)
    if proof is None:
        return None
    return Claim.proven(about, name, attrs.evolve(proof, rests_on=(*proof.rests_on, SAVED)))
