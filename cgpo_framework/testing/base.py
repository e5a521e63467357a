"""What the suites share: the base class, small problems, and the check of a lowering."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NoReturn

import attrs
import pytest

from cgpo_framework.clock import Clock
from cgpo_framework.graph.expr import TRUE, Expr
from cgpo_framework.graph.functions import clip, where
from cgpo_framework.model.domain import Domain
from cgpo_framework.options import Options
from cgpo_framework.program.lowering import lower
from cgpo_framework.registry import registry
from cgpo_framework.solvers.backends import Solvers
from cgpo_framework.solvers.supervisor import Supervisor


class Suite:
    """Tests of one contribution."""

    kind: ClassVar[str]
    #: The name that the plugin's hook gives it.
    name: ClassVar[str]
    #: What it does not support. Anything else that it turns down fails the suite.
    unsupported: ClassVar[Collection[str]] = ()

    @property
    def subject(self) -> Any:
        """The contribution."""
        return registry().get(self.kind, self.name)

    def decline(self, what: str, reason: object) -> NoReturn:
        """Skip a test, by name, if the plugin lists it as unsupported; else fail it."""
        if what in self.unsupported:
            pytest.skip(f"{self.name} does not support: {what}")
        pytest.fail(
            f"{self.name} turned down {what!r} ({reason}). Support it, or list it in `unsupported`."
        )


ACTION_KINDS: dict[str, Any] = {
    "real": float,
    "integer": int,
    "boolean": bool,
    "enum": ["off", "slow", "fast"],
}


def tank(action: str = "real", name: str = "level") -> Domain:
    """A small problem with one action of this kind. It is finite unless the action is real."""
    kind = float if action == "real" else int
    domain = Domain("tank", horizon=2)
    level, load = domain.state(name, (0, 3), kind=kind), domain.state("load", (0, 1), kind=kind)
    fill = domain.action("fill", 0, 2, kind=ACTION_KINDS[action])
    leak = domain.noise("leak", "bernoulli", p=0.5)
    domain.next(load, where(leak, 1, 0))
    domain.reward(-abs(domain.next(level, clip(level + fill - load, 0, 4)) - 3) - 0.25 * fill)
    return domain


def step_to_target(kind: type) -> Domain:
    """Start in [0, 4] and move to 4. A constant move a has regret max(a, 4 - a), so 2 at best."""
    domain = Domain("step", horizon=1)
    place, move = domain.state("place", (0, 4), kind=kind), domain.action("move", 0, 4, kind=kind)
    domain.reward(-abs(domain.next(place, place + move) - 4))
    return domain


def lowered_range(
    value: Expr, box: Mapping[Expr, tuple[float, float]], point: Mapping[Expr, float]
) -> tuple[float, float]:
    """The least and the most that an expression's program allows once its inputs are fixed."""
    clock, ends = Clock(120), []
    solvers = Solvers(Options(solver="open"), clock, lambda text: None)
    supervisor = Supervisor(solvers, clock, lambda text: None)
    try:
        for sign in (-1, 1):
            lowered = lower(sign * value, TRUE, box)
            low, high = list(lowered.program.low), list(lowered.program.high)
            for node, (index, unit, offset) in lowered.inputs.items():
                low[index] = high[index] = (point[node] - offset) / unit
            fixed = attrs.evolve(lowered, program=attrs.evolve(lowered.program, low=low, high=high))
            ends.append(
                sign * supervisor.maximise(fixed, "test program", 30, 1e-7, for_proof=False).bound
            )
    finally:
        solvers.close()
    return ends[0], ends[1]
