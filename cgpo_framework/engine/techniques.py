"""The provers and bounders of one run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sized
from functools import cached_property

from cgpo_framework.engine.notes import Notes
from cgpo_framework.engine.records import Claim, Subject
from cgpo_framework.engine.trust import Trust
from cgpo_framework.extensions import Bounder, LossKind, Prover
from cgpo_framework.graph.expr import Expr
from cgpo_framework.registry import registry


class Techniques:
    """They are made on first use, and offered while they are trusted."""

    def __init__(
        self,
        make: Callable[[type[Prover]], Prover],
        shortcuts: Callable[[], bool],
        solvers_only: bool,
        trust: Trust,
        notes: Notes,
    ) -> None:
        self._make, self._shortcuts, self._solvers_only = make, shortcuts, solvers_only
        self._trust, self._notes = trust, notes

    @property
    def shortcuts(self) -> bool:
        """Whether the run's method allows anything before the inner program."""
        return self._shortcuts()

    @property
    def may_prove(self) -> bool:
        """Whether an upper bound may rest on a prover."""
        return self.shortcuts and not self._solvers_only

    @cached_property
    def bounders(self) -> dict[str, Bounder]:
        """The bounders, weakest first."""
        names = sorted(registry().all("bounder").items(), key=lambda item: item[1].strength)
        return {name: registry().get("bounder", name) for name, _ in names}

    @property
    def provers(self) -> dict[str, Prover]:
        """The provers that are in good standing, in the order to try them."""
        return {name: each for name, each in self._provers.items() if self._trust.holds([name])}

    def knowing(self, kind: LossKind, assumptions: Sized = ()) -> dict[str, Prover]:
        """The provers that can speak of this kind of loss, and that heed any assumptions."""
        return {
            name: each
            for name, each in self.provers.items()
            if kind in each.objectives and (each.heeds_assumptions or not len(assumptions))
        }

    def by_speed(self, slow: bool | None) -> dict[str, Prover]:
        """The slow provers or the others, or with None all; none, if no bound may rest on them."""
        provers = self.provers if self.may_prove else {}
        return {name: each for name, each in provers.items() if slow in (None, each.is_slow)}

    @cached_property
    def _provers(self) -> dict[str, Prover]:
        found, kinds = {}, registry().all("prover")
        for name in sorted(kinds, key=lambda name: -kinds[name].priority):
            with self._notes.guarded(f"prover {name}"):
                found[name] = self._make(kinds[name])
        return found

    def propagate(
        self, about: Subject, quantity: Expr, box: Mapping[Expr, tuple[float, float]]
    ) -> Claim:
        """The best upper bound that the bounders give."""
        best = Claim(math.inf, ())
        for name, bounder in self.bounders.items():
            if self._solvers_only or not self._trust.holds([f"{name} bounder"]):
                continue
            with self._notes.guarded(f"bounder {name}"):
                high = float(bounder.compile([quantity])(box)[0][1])
                if high < best.bound:
                    how = f"{name} bounds carried through the whole episode"
                    best = Claim.of(about, high, (f"{name} bounder",), how)
        return best
