"""What a run returns."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal

import attrs

from cgpo_framework import limits
from cgpo_framework.engine.acceleration import REFERENCE
from cgpo_framework.engine.choice import Choice
from cgpo_framework.engine.explanation import WorstScenario
from cgpo_framework.engine.records import Alternative, Certificate, Iteration, Scenario
from cgpo_framework.engine.returns import Returns
from cgpo_framework.engine.violations import SHALLOWEST
from cgpo_framework.engine.wording import LOW_COVERAGE, about_alternative, guarantee, summary_html
from cgpo_framework.graph.printing import format_number
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.policy import Policy
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.template import Template
from cgpo_framework.options import Options
from cgpo_framework.registry import registry
from cgpo_framework.solvers.backends import SolverUse
from cgpo_framework.tolerances import ABSOLUTE_GAP, TOLERANCE

if TYPE_CHECKING:
    from cgpo_framework.engine.search import Search

Status = Literal["optimal", "bounded", "violation", "uncertified"]


@attrs.frozen
class PluginUse:
    """A plugin that a run used."""

    name: str
    distribution: str | None
    version: str | None


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Result:
    """A policy and what is proven about it. See docs/guarantee.md."""

    status: Status
    stop_reason: str
    upper_bound: float | None
    witnessed_regret: float | None
    lower_bound: float | None
    coverage: float
    policy: Policy
    problem: Problem
    worst_scenario: WorstScenario | None
    iterations: tuple[Iteration, ...]
    #: The constraint that the policy breaks, if the status is "violation".
    violation: str | None
    upper_bound_by: tuple[str, ...]
    lower_bound_by: str | None
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    seconds: float
    options: Options
    tolerances: dict[str, float]
    solvers: tuple[SolverUse, ...]
    plugins: tuple[PluginUse, ...]
    #: The class with its parameter box, and the policy's place in it. None for `certify`.
    template: Template | None
    weights: tuple[float, ...] | None
    scenarios: tuple[Scenario, ...]
    #: Estimates of the mean return. None in a checkpoint, or if there was no time for them.
    returns: Returns | None = None
    alternatives: tuple[Alternative, ...] = ()
    #: The backend that the search simulated with.
    simulator: str = REFERENCE

    @property
    def policy_class(self) -> str | None:
        """The name of the class that was optimised."""
        return None if self.template is None else self.template.name

    @property
    def guarantee(self) -> str:
        """What the result promises, in plain words."""
        return guarantee(self)

    def to_dict(self) -> dict[str, Any]:
        """The run file's document."""
        from cgpo_framework.runfile.document import encode

        return encode(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run file, atomically."""
        from cgpo_framework.files import write_text

        write_text(path, json.dumps(self.to_dict(), allow_nan=False) + "\n")

    def figures(self) -> dict[str, Any]:
        """The report's plots, as Matplotlib figures by name."""
        return dict(registry().get("reporter", "html").figures(self))

    def __str__(self) -> str:
        return f"{self.policy}\n{self.status}: {self.guarantee}"

    def __repr__(self) -> str:
        return (
            f"<Result {self.status}, regret at most {self.upper_bound}: "
            f"{'; '.join(self.policy.rules)}>"
        )

    def _repr_html_(self) -> str:
        return summary_html(self)


def result_of(
    search: Search,
    choice: Choice,
    stop_reason: str,
    iterations: Sequence[Iteration],
    plugins: Sequence[PluginUse],
    worst: WorstScenario | None,
    returns: Returns | None,
) -> Result:
    """The chosen certificate of a run, with all that it rests on."""
    best = choice.chosen
    kept = _scenarios_to_keep(search, choice, iterations)
    place = {old: new for new, old in enumerate(kept)}
    notes, scenarios = list(search.notes), list(search.pool)
    if best.witness is not None:  # without a last audit, the pool may have a newer plan for it
        scenarios[search.pool.place(best.witness)] = best.witness
    if len(kept) < len(search.pool):
        notes.append(f"Only {len(kept)} of {len(search.pool)} scenarios were kept, for their size.")
        iterations = [
            each if each.scenario is None else attrs.evolve(each, scenario=place.get(each.scenario))
            for each in iterations
        ]
    blur = search.supervisor.resolution
    by_solver = not search.solvers.backends.keys().isdisjoint(best.proved_by)
    if by_solver and blur > max(ABSOLUTE_GAP, TOLERANCE * best.upper_bound):
        notes.append(
            "The rewards are poorly scaled beside the regret: a solver may overlook differences "
            f"of up to {blur:.1g} in a return."
        )
    if worst is None and best.witness is not None:
        notes.append(
            "The run had to stop before the worst scenario's table was made. `cgpo certify "
            "--from RUN` makes it."
        )
    alternatives = tuple(_alternative(*pair) for pair in choice.others.items())
    notes += [*map(about_alternative, alternatives), *_warnings(search, stop_reason)]
    certified = best.upper_bound < math.inf
    status: Status = "violation" if best.violation else "bounded" if certified else "uncertified"
    if search.has_class and search.closed:
        status = "optimal"
    lower = search.lower_bound
    return Result(
        status=status,
        stop_reason=stop_reason,
        upper_bound=best.upper_bound + 0.0 if certified else None,
        witnessed_regret=best.witnessed_regret + 0.0
        if math.isfinite(best.witnessed_regret)
        else None,
        lower_bound=lower + 0.0 if search.has_class and lower < math.inf else None,
        coverage=search.problem.coverage,
        policy=best.policy,
        problem=search.problem,
        worst_scenario=worst,
        iterations=tuple(iterations),
        violation=best.violation,
        upper_bound_by=best.proved_by,
        lower_bound_by=search.ledger.lower_bound_by,
        assumptions=_assumptions(search),
        notes=tuple(notes),
        seconds=search.clock.elapsed,
        options=search.options,
        tolerances={
            "bound": TOLERANCE,
            "violation": SHALLOWEST,
            "absolute_gap": ABSOLUTE_GAP,
            "relative_gap": search.options.gap,
        },
        solvers=tuple(search.solvers.used.values()),
        plugins=tuple(plugins),
        template=search.template if search.has_class else None,
        weights=None if best.weights is None else tuple(map(float, best.weights)),
        scenarios=tuple(scenarios[index] for index in kept),
        returns=returns,
        alternatives=alternatives,
        simulator=search.accelerator.used,
    )


def _alternative(reason: str, other: Certificate) -> Alternative:
    return Alternative(
        reason=reason,
        rules=other.policy.rules,
        weights=None if other.weights is None else tuple(map(float, other.weights)),
        upper_bound=other.upper_bound + 0.0 if other.upper_bound < math.inf else None,
        upper_bound_by=other.proved_by,
        witnessed_regret=max(other.witnessed_regret, 0.0),
    )


def _warnings(search: Search, stop_reason: str) -> Iterator[str]:
    if search.problem.coverage < LOW_COVERAGE:
        yield (
            f"Warning: the bounds cover only {search.problem.coverage:.2g} of all episodes, since "
            "some draw usually leaves its interval. Widen the intervals with --confidence, as in "
            "--confidence 0.9."
        )
    if search.clock.has_interfered or stop_reason == "time_limit":
        yield (
            "The clock cut a step short, so the same seed may give another answer. A longer "
            "--time-limit makes that less likely."
        )


def _scenarios_to_keep(
    search: Search, choice: Choice, iterations: Sequence[Iteration]
) -> list[int]:
    """Positions in the pool: all that fit, or the witness and those that bound most recently."""
    problem, pool = search.problem, search.pool
    numbers = len(problem.states) + problem.horizon * (len(problem.draws) + len(problem.actions))
    found = (each.witness for each in (choice.chosen, *choice.others.values()))
    witness = [pool.place(each) for each in found if each is not None]
    binding = [each.scenario for each in reversed(iterations) if each.scenario is not None]
    order = dict.fromkeys([*witness, *binding, *reversed(range(len(pool)))])
    return sorted(list(order)[: max(1, limits.SAVED_NUMBERS // numbers)])


def _end(state: Variable, value: float) -> object:
    return format_number(value) if state.kind is float else state.decode(value)


def _assumptions(search: Search) -> tuple[str, ...]:
    problem, options = search.problem, search.options
    starts = [
        f"{s.label} = {_end(s, s.low)}"
        if s.low == s.high
        else f"{s.label} in [{_end(s, s.low)}, {_end(s, s.high)}]"
        for s in sorted(problem.states, key=lambda state: state.low == state.high)
    ]
    more = f" and {len(starts) - 8} more states as the problem gives them" * (len(starts) > 8)
    valid = ", where the invariants hold" * bool(problem.invariants)
    discount = f", discounted by {problem.discount:g}" * (problem.discount != 1)
    found = [f"Episodes last at most {problem.horizon} steps{discount}."]
    if starts:
        found.append(f"They start from {', '.join(starts[:8])}{more}{valid}.")
    if problem.coverage < 1:
        found.append(
            "Every draw stays inside its chance interval, which has probability "
            f"{problem.coverage:.6g} per episode."
        )
    found += dict.fromkeys(
        f"Noise {draw.label}: {draw.caveat}" for draw in problem.draws if draw.caveat
    )
    if problem.checks:
        found.append(
            f"Constraints on real values hold to within {SHALLOWEST:g}, or that share of smaller "
            "values."
        )
    found.append("Actions are rounded, if discrete, and clipped to their ranges.")
    if options.strict_epsilon:
        found.append(
            "Strict epsilon (--strict-epsilon): no two compared values differ by less than "
            f"{options.strict_epsilon:g} unless they are equal. Scenarios in between are not "
            "covered."
        )
    found.append(f"Bounds hold to within a tolerance of {TOLERANCE:g}, absolute plus relative.")
    return tuple(found)
