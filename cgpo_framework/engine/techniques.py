"""The provers and bounders of one run."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Mapping, Sequence
from functools import cached_property

from cgpo_framework.engine.notes import Notes
from cgpo_framework.engine.records import Claim, Subject
from cgpo_framework.engine.trust import Trust
from cgpo_framework.extensions import Bounder, LossKind, Prover
from cgpo_framework.graph.expr import Expr
from cgpo_framework.model.problem import Problem
from cgpo_framework.policy.policy import Policy
from cgpo_framework.registry import registry

Box = Mapping[Expr, tuple[float, float]]


class Techniques:
    """They are made on first use, and offered while they are trusted."""

    def __init__(
        self,
        make: Callable[[type[Prover]], Prover],
        may_prove: Callable[[], bool],
        trust: Trust,
        notes: Notes,
    ) -> None:
        """`may_prove` tells whether an upper bound may rest on a prover."""
        self._make, self._may_prove, self._trust, self._notes = make, may_prove, trust, notes

    @cached_property
    def bounders(self) -> dict[str, Bounder]:
        """The bounders, weakest first."""
        names = sorted(registry().all("bounder").items(), key=lambda item: item[1].strength)
        return {name: registry().get("bounder", name) for name, _ in names}

    @property
    def provers(self) -> dict[str, Prover]:
        """The provers that are in good standing, in the order to try them."""
        return {name: each for name, each in self._provers.items() if self._trust.holds([name])}

    def knowing(self, kind: LossKind, problem: Problem) -> dict[str, Prover]:
        """The provers that can speak of this kind of loss, and that heed the law of the noise."""
        return {
            name: each
            for name, each in self.provers.items()
            if kind in each.objectives
            and (each.heeds_assumptions or not problem.assumptions)
            and (each.heeds_drawn_starts or not problem.drawn_starts or kind != "mean")
        }

    def enclose_states(
        self, policy: Policy, among: Container[str] | None = None
    ) -> tuple[Sequence[Box], tuple[str, ...]]:
        """A legal policy's states at each step, by the first prover that has them; and by whom."""
        for name, prover in self.provers.items() if self._may_prove() else ():
            if among is not None and name not in among:
                continue
            with self._notes.guarded(f"prover {name}"):
                boxes, rests_on = prover.enclose_states(policy) or ([], ())
                if boxes and self._trust.holds(rests_on):
                    return boxes, (name, *rests_on)
        return [], ()

    @cached_property
    def _provers(self) -> dict[str, Prover]:
        found, kinds = {}, registry().all("prover")
        for name in sorted(kinds, key=lambda name: -kinds[name].priority):
            with self._notes.guarded(f"prover {name}"):
                found[name] = self._make(kinds[name])
        return found

    def propagate(
        self, about: Subject, quantity: Expr, box: Box, policy: Policy | None = None
    ) -> Claim:
        """The best upper bound that the bounders give."""
        best = Claim(about, math.inf, policy)
        for name, bounder in self.bounders.items():
            if self._trust.holds([f"{name} bounder"]):
                with self._notes.guarded(f"bounder {name}"):
                    high = float(bounder.compile([quantity])(box)[0][1])
                    if high < best.bound:
                        how = f"{name} bounds carried through the whole episode"
                        best = Claim(about, high, policy, (f"{name} bounder",), how)
        return best
