"""From a `Domain` and the user's options to a checked `Problem`."""

import itertools
import math
import numbers
import re
import shlex
from collections.abc import Mapping, Sequence

import attrs

from cgpo_framework import limits
from cgpo_framework.errors import InputError
from cgpo_framework.graph.definedness import use_guards, without_infinities
from cgpo_framework.graph.expr import FALSE, TIME, TRUE, ZERO, Expr, variable
from cgpo_framework.graph.functions import all_of, where
from cgpo_framework.graph.printing import FUNCTION_NAMES, RESERVED_WORDS, format_number
from cgpo_framework.graph.traversal import conjuncts, enclose, inputs, substitute, walk
from cgpo_framework.graph.variables import Variable, box, select
from cgpo_framework.model.action_ranges import with_ranges
from cgpo_framework.model.domain import Domain, Range, with_range
from cgpo_framework.model.endless import check_endless, is_infinite, simulated_steps
from cgpo_framework.model.measures import Measure, with_requirements
from cgpo_framework.model.noise_checks import check_noise_constraints, doubts_on_data
from cgpo_framework.model.noise_parameters import LABEL, parameters_in_range
from cgpo_framework.model.observability import (
    about_hidden_preconditions,
    check_drawn_starts,
    with_early_draws,
    with_hidden_lags,
    with_updates,
    written_out,
)
from cgpo_framework.model.problem import Constraint, Draw, Observation, Problem
from cgpo_framework.model.sampling import assumed_share
from cgpo_framework.model.timeline import check_series, clock_for

DEFAULT_P = 0.995


def finish(
    domain: Domain,
    horizon: float | None = None,
    p: float | None = None,
    confidence: float | None = None,
    usual_p: float = DEFAULT_P,
) -> Problem:
    """Freeze a domain. `p` is per draw and `confidence` per episode; else `usual_p` serves."""
    p = usual_p if p is None and confidence is None else p
    horizon = domain.horizon if horizon is None else horizon
    steps = _steps(horizon, domain.discount)
    if is_infinite(horizon) and confidence is not None:
        raise InputError("An episode without end has no --confidence. Give --p, for each draw.")
    states, actions, bases, constants = (
        [
            x
            for x in domain._variables.values()
            if x.role == role and x.expr not in domain._observations
        ]
        for role in ("state", "action", "draw", "constant")
    )
    missing = [state.label for state in states if state.expr not in domain._transitions]
    if missing:
        raise InputError(
            f"{', '.join(missing[:5])} has no next value. Call domain.next(state, value)."
        )
    if not actions or (domain._reward is None and domain._final_reward is None):
        raise InputError(f"The domain {domain.name!r} needs at least one action and a reward.")
    clock = clock_for(domain._variables.values()) if domain._has_time else None
    moves = {state.expr: domain._transitions[state.expr] for state in states}
    timed = {} if clock is None else {variable(TIME, int): clock.expr}
    if clock is not None:
        states, moves[clock.expr] = [*states, clock], clock.expr + 1
    constraints = domain._preconditions, domain._invariants, domain._assumptions
    conditions = [each.holds for part in constraints for each in part]
    roots = [*conditions, domain._terminal, *moves.values(), _reward(domain, steps)]
    measures = tuple(_on_step(each, moves, timed) for each in domain._measures.values())
    counted = [x for each in measures for x in (each.value, each.per) if x is not None]
    in_range = parameters_in_range(domain, [*roots, *domain._observations.values(), *counted])
    observed = without_infinities(substitute(list(domain._observations.values()), timed))
    found = iter(without_infinities(substitute([in_range, *roots], timed)))
    in_range = next(found)
    preconditions, invariants, assumptions = (
        [Constraint(each.label, next(found)) for each in part] for part in constraints
    )
    terminal = next(found)
    *transitions, reward = use_guards(list(found))
    on_states = [terminal, *(each.holds for each in invariants)]
    on_steps = (each.holds for each in (*preconditions, *assumptions))
    used = inputs(*transitions, reward, *on_states, *on_steps, in_range, *observed, *counted)
    for node in used:
        if node not in domain._variables and node not in moves:
            raise InputError(
                f"{node.value[-1]!r} belongs to another domain. Declare it in this one."
            )
    for node in inputs(*on_states):
        if (role := domain._role(node)) != "state":
            own = [*(x.holds for x in domain._invariants), *walk([domain._terminal])]
            place = next(
                (
                    domain._places[x]
                    for x in own
                    if x.args and x in domain._places and node in set(inputs(x))
                ),
                "",
            )
            raise InputError(
                f"{place}Invariants and termination may read states only, not the {role} "
                f"{node.value[1]!r}. Write them on the state, or use a precondition."
            )
    needed = set(used)
    bases = [base for base in bases if base.expr in needed]
    action_limits, preconditions = _constant_bounds(actions, preconditions)
    preconditions += [Constraint(LABEL, in_range)] * (in_range is not TRUE)
    limited = domain.max_active is not None and domain.max_active < len(actions)

    def named(lists: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
        time = {} if clock is None else {TIME[1]: clock.name}
        return {key: tuple(time.get(name, name) for name in names) for key, names in lists.items()}

    problem = Problem(
        name=str(domain.name),
        horizon=steps,
        is_endless=is_infinite(horizon),
        discount=domain.discount,
        states=tuple(states),
        actions=_limited(actions, action_limits),
        action_limits=action_limits,
        draws=_draws(domain, bases, _uses(domain, bases, steps), p, confidence),
        transitions=tuple(transitions),
        noise_values=tuple(substitute([domain._noise[base.expr][1] for base in bases], timed)),
        reward=reward,
        terminal=terminal,
        preconditions=tuple(preconditions),
        invariants=tuple(each for each in invariants if each.holds is not TRUE),
        max_active=domain.max_active if limited else None,
        features=named(domain._features),
        pairs=named(domain._pairs),
        notes=tuple(domain._notes),
        clock=None if clock is None else clock.name,
        series=tuple(domain._series),
        unnamed=tuple(domain._unnamed),
        has_final_reward=domain._final_reward is not None,
        assumptions=tuple(each for each in assumptions if each.holds is not TRUE),
        constants=tuple(constants),
        observations=tuple(
            Observation(domain._variables[node], value)
            for node, value in zip(domain._observations, use_guards(observed), strict=True)
        ),
        measures=measures,
        columns={name: x for name, x in domain._columns.items() if needed.issuperset(inputs(x))},
        period=math.lcm(*domain._blocks),
        hidden=tuple(domain._variables[node].name for node in domain._hidden),
    )
    derived = [domain._variables[node].name for node in domain._derived]
    problem = with_updates(
        with_early_draws(with_hidden_lags(problem, derived), list(domain._once.values())),
        {domain._variables[node].name: domain._places[node] for node in domain._owned},
        derived,
    )
    problem, timed = written_out(problem), timed | problem.observed_values
    check_endless(problem)
    check_constants(problem)
    check_series(problem, domain._places)
    check_noise_constraints(domain, problem, timed)
    notes = [*problem.notes, *doubts_on_data(domain, problem, timed)]
    notes += about_hidden_preconditions(problem)
    if problem.has_final_reward and _may_start_ended(problem):
        notes += ["An episode that starts in a terminal state has no steps, and no final reward."]
    return attrs.evolve(problem, notes=tuple(notes))


def _on_step(measure: Measure, moves: Mapping[Expr, Expr], timed: Mapping[Expr, Expr]) -> Measure:
    """With the clock for the time. A chance counts the step after which its invariant is broken."""
    per = ZERO if measure.per is None else measure.per
    value, per, at_start = substitute([measure.value, per, measure.at_start], timed)
    if measure.per is None:
        (value,) = substitute(substitute([value], moves), timed)
    value, per = use_guards(without_infinities([value, per]))
    return attrs.evolve(
        measure, value=value, per=None if measure.per is None else per, at_start=at_start
    )


def _may_start_ended(problem: Problem) -> bool:
    return bool(enclose(walk([problem.terminal]), box(problem.states))[problem.terminal][1])


def check_constants(problem: Problem) -> None:
    """A rule may say a group's name for its own object's member, so no name may mean two things."""
    taken = {each.group or each.name for each in (*problem.named_states, *problem.actions)}
    taken |= {each.name for each in problem.constants} & {each.group for each in problem.constants}
    for each in problem.constants:
        if (name := each.group or each.name) in taken:
            raise InputError(f"The constant {each.label} shares the name {name!r}. Rename it.")


def _reward(domain: Domain, steps: int) -> Expr:
    """A step's. The last one's has the final reward too, which lies one step further off."""
    each = ZERO if domain._reward is None else domain._reward
    if domain._final_reward is None:
        return each
    after = {**domain._transitions, domain.time: domain.time + 1}
    value, ends = substitute([domain._final_reward, domain._terminal], after)
    return each + where((domain.time >= steps - 1) | ends, domain.discount * value, 0)


def _steps(horizon: object, discount: float) -> int:
    return simulated_steps(discount) if is_infinite(horizon) else checked_horizon(horizon)


def checked_horizon(horizon: object) -> int:
    """A horizon that is a positive integer within the limit."""
    if horizon is None:
        raise InputError("The problem has no finite horizon. Give one with --horizon, or inf.")
    if not isinstance(horizon, numbers.Integral) or int(horizon) < 1:
        raise InputError(f"The horizon must be a whole number from 1 up, or inf, not {horizon!r}.")
    limits.at_most("The horizon", int(horizon), limits.HORIZON, "Give a shorter --horizon.")
    return int(horizon)


def _uses(domain: Domain, bases: Sequence[Variable], steps: int) -> list[int]:
    """How often each draw is made in an episode. An early one is made at the start too."""
    early, once = set(inputs(*domain._observations.values())), set(domain._once.values())
    return [1 if base.expr in once else steps + (base.expr in early) for base in bases]


def _draws(
    domain: Domain,
    bases: Sequence[Variable],
    uses: Sequence[int],
    p: float | None,
    confidence: float | None,
) -> tuple[Draw, ...]:
    if p is not None and confidence is not None:
        raise InputError("Give --p (per draw) or --confidence (per episode), not both.")
    for flag, value in (("--p", p), ("--confidence", confidence)):
        if value is not None and not 0 < value <= 1:
            raise InputError(f"{flag} must be above 0 and at most 1, as 0.995 is; got {value}.")
    noises = [domain._noise[base.expr][0] for base in bases]
    chance = DEFAULT_P if p is None else p
    if confidence is not None:
        # Draws that are covered in full take no share of the episode's risk.
        is_cut = [noise.chance_interval(confidence).coverage < 1 for noise in noises]
        chance = confidence ** (1 / max(1, sum(itertools.compress(uses, is_cut))))
    if chance > 1 - 1e-15 and 1 not in (p, confidence):
        raise InputError("That probability is too close to 1 for floating point. Give a lower one.")
    draws = []
    for base, noise in zip(bases, noises, strict=True):
        found = noise.chance_interval(chance)
        if chance == 1 and not math.isfinite(found.high - found.low):
            raise InputError(
                f"{domain._places[base.expr]}The noise {base.label} has no bounded support, so no "
                "interval covers all of it. Give a --p below 1, or a bounded distribution such as "
                "uniform or truncated_normal."
            )
        if not (
            -math.inf < found.low <= found.high < math.inf
            and (1e-300 if found.caveat else chance - 1e-9) <= found.coverage <= 1 + 1e-9
        ):
            raise InputError(
                f"The noise {base.name!r} gave {found} for p = {chance}. Lower --p, or mend its "
                "provider."
            )
        ranged = with_range(base, (found.low, found.high))
        fields = attrs.asdict(ranged, recurse=False)
        draws.append(
            Draw(**fields, law=noise.law, coverage=min(1.0, found.coverage), caveat=found.caveat)
        )
    return tuple(draws)


def _constant_bounds(
    actions: Sequence[Variable], preconditions: Sequence[Constraint]
) -> tuple[dict[str, tuple[float, float]], list[Constraint]]:
    """Split the preconditions into constant bounds on actions, and the rest."""
    names = {action.expr: action.name for action in actions}
    found: dict[str, tuple[float, float]] = {}
    remaining = []
    for constraint in preconditions:
        kept = []
        for part in conjuncts(constraint.holds):
            small, large = part.args if part.op in ("le", "lt") else (FALSE, FALSE)
            name = names.get(small) or names.get(large) or ""
            low, high = found.get(name, (-math.inf, math.inf))
            if small in names and large.op == "const":
                found[name] = low, min(high, _inside(large.value, -1, part))
            elif large in names and small.op == "const":
                found[name] = max(low, _inside(small.value, 1, part)), high
            else:
                kept.append(part)
        if kept:
            remaining.append(Constraint(constraint.label, all_of(kept)))
    return found, [each for each in remaining if each.holds is not TRUE]


def _limited(
    actions: Sequence[Variable], bounds: Mapping[str, tuple[float, float]]
) -> tuple[Variable, ...]:
    limited = []
    for action in actions:
        low, high = bounds.get(action.name, (action.low, action.high))
        if max(low, action.low) > min(high, action.high):
            raise InputError(
                f"The range of {action.label} is empty: preconditions keep it in [{low:g}, "
                f"{high:g}], and it was given [{action.low:g}, {action.high:g}]. Change one of "
                "them."
            )
        limited.append(with_range(action, (max(low, action.low), min(high, action.high))))
    return tuple(limited)


def _inside(bound: float, inward: int, test: Expr) -> float:
    return bound if test.op == "le" else math.nextafter(bound, inward * math.inf)


def adjust(
    problem: Problem,
    init: Mapping[str, Range],
    action: Mapping[str, Range],
    horizon: float | None = None,
    require: Sequence[str] = (),
) -> Problem:
    """Apply --init, --action, --horizon and --require."""

    def changed(
        variables: Sequence[Variable], ranges: Mapping[str, Range], what: str
    ) -> tuple[Variable, ...]:
        new = {each.name: each for each in variables}
        for name, given in ranges.items():
            new.update(
                {each.name: with_range(each, given) for each in select(variables, name, what)}
            )
        return tuple(new.values())

    for each in (x.variable for x in problem.observations):
        if not set(init).isdisjoint([*each.spellings, each.group]):
            raise InputError(
                f"{each.label} follows from the states and draws, so --init cannot set it. Change "
                "those in the model, or with --set."
            )
    declared = [_as_declared(each) for each in problem.actions]
    states, actions = (
        changed(problem.states, init, "state"),
        changed(declared, action, "action"),
    )
    steps, is_endless = problem.horizon, problem.is_endless
    if horizon is not None and not (is_endless and is_infinite(horizon)):
        steps, is_endless = _steps(horizon, problem.discount), is_infinite(horizon)
    if steps != problem.horizon and problem.has_final_reward and not is_endless:
        raise InputError(
            "A saved problem has its final reward built in. To change the horizon, name the "
            "PROBLEM too."
        )
    for state, old in zip(states, problem.states, strict=True):
        if state != old and state.name in (problem.clock, *problem.series):
            raise InputError(f"{state.label} follows from the step, so --init cannot set it.")
        if state != old and isinstance(state, Draw):
            raise InputError(f"{state.label} is drawn from its law, so --init cannot set it.")
        if not math.isfinite(state.high - state.low):
            raise InputError(
                f"The start of {state.label} needs finite bounds: --init {state.label}=LOW:HIGH."
            )
    is_changed = states != problem.states or steps != problem.horizon
    problem = attrs.evolve(
        problem,
        states=states,
        actions=_limited(actions, problem.action_limits),
        horizon=steps,
        is_endless=is_endless,
        measures=with_requirements(problem.measures, require),
    )
    check_endless(problem)
    problem = with_ranges(problem)
    check_series(problem, {})
    check_drawn_starts(problem)
    if problem.assumptions and (is_changed or problem.assumed_share is None):
        problem = attrs.evolve(problem, assumed_share=assumed_share(problem))
    if problem.discount > 1 and problem.horizon * math.log10(problem.discount) > 100:
        raise InputError(
            f"A discount of {problem.discount:g} overflows over this horizon. Lower one of them."
        )
    return problem


def _as_declared(action: Variable) -> Variable:
    """Without the ends that were found, which depend on the start and the horizon."""
    low, high = action.declared
    return attrs.evolve(action, low=low, high=high, implied=(False,) * 2, saturated=(False,) * 2)


def require_solvable(problem: Problem) -> None:
    """An episode must fit in memory, and a plan needs a finite range for every action."""
    size = problem.size * problem.horizon
    limits.at_most(
        "The number of operations in an episode",
        size,
        limits.UNROLLED_NODES,
        "Give a shorter --horizon.",
    )
    if flags := missing_ranges(problem):
        names = ", ".join(flags)
        which = f"actions {names} have" if len(flags) > 1 else f"action {names} has"
        raise InputError(
            f"The {which} no finite range, and none was found from the problem. Fill in and add: "
            f"{' '.join(flags.values())}"
        )


def missing_ranges(problem: Problem) -> dict[str, str]:
    """For each action or group that lacks an end, the flag that gives it."""
    groups: dict[str, list[Variable]] = {}
    for each in problem.actions:
        groups.setdefault(each.group or each.label, []).append(each)
    flags = {}
    for name, members in groups.items():
        low, high = min(each.low for each in members), max(each.high for each in members)
        if not math.isfinite(high - low):
            ends = f"{name}={_end(low, 'LOW')}:{_end(high, 'HIGH')}"
            flags[name] = f"--action {shlex.quote(ends)}"
    return flags


def _end(value: float, placeholder: str) -> str:
    return format_number(value) if math.isfinite(value) else placeholder


def check_function_names(problem: Problem) -> None:
    """A rule must be able to tell them from all else."""
    named = *problem.named_states, *problem.actions, *problem.constants
    taken = {*RESERVED_WORDS, *FUNCTION_NAMES, "t", "let", *(x.group or x.name for x in named)}
    for name in problem.functions:
        if (
            not (isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name))
            or name in taken
        ):
            raise InputError(
                f"A function cannot be named {name!r}. Give a word of letters and digits that no "
                "variable or built-in function has."
            )
