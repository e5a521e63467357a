"""What a policy class writes its rule with, and the assembly of a whole template."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import partial

import attrs
import numpy as np

from cgpo_framework import limits
from cgpo_framework.errors import CgpoError, InputError, describe, unknown
from cgpo_framework.graph.expr import Expr, Value, as_expr
from cgpo_framework.graph.functions import total, where
from cgpo_framework.graph.traversal import enclose, inputs, rebuild, walk
from cgpo_framework.graph.variables import Variable, exprs, select
from cgpo_framework.model.domain import Range, with_range
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.timeline import known_values, with_clock
from cgpo_framework.policy.parsing import is_written, parse_rules
from cgpo_framework.policy.preconditions import legal_parts
from cgpo_framework.policy.rules import Rules
from cgpo_framework.policy.state_values import decision_range
from cgpo_framework.policy.template import Parameter, Template, by_position

_WIDTH = 100.0  # the paper's box for coefficients is [-100, 100]
_FAR = 1e6  # thresholds stop here when propagation finds no bound on a state


@attrs.define
class _Shared:
    """What all the builders of one template have in common."""

    problem: Problem
    find_class: Callable[[str], Callable[[RuleBuilder], Value]]
    features: dict[str, tuple[Variable, ...]]
    values: dict[str, tuple[float, ...]]
    share: bool
    parameters: dict[str, Parameter] = attrs.field(factory=dict)
    ranges: dict[Expr, tuple[float, float]] = attrs.field(factory=dict)
    #: Parameters that a --box without a name leaves alone: thresholds and choices.
    structural: set[Expr] = attrs.field(factory=set)
    #: Thresholds on values that have no bound.
    endless: set[Expr] = attrs.field(factory=set)
    #: What each action's rule has asked for under each name.
    asked: dict[tuple[str, str], list[Parameter]] = attrs.field(factory=dict)

    def distinct(self, action: Variable, new: Parameter) -> Parameter:
        """Keep two parameters of one rule apart, as when a state is called "intercept"."""
        namesakes = self.asked.setdefault((action.name, new.name), [])
        if new not in namesakes:
            namesakes.append(new)
        return attrs.evolve(new, name=new.name + "'" * namesakes.index(new))

    def declare(self, new: Parameter) -> Expr:
        old = self.parameters.get(new.name)
        if old is not None:  # shared between objects: cover what each one needs
            default = (
                new.default if old.default == old.high and new.high > old.high else old.default
            )
            new = attrs.evolve(
                old, low=min(old.low, new.low), high=max(old.high, new.high), default=default
            )
        self.parameters[new.name] = new
        self.ranges[new.expr] = new.low, new.high
        cure = "Use a simpler class, fewer --features, or --share."
        limits.at_most("The number of parameters", len(self.parameters), limits.PARAMETERS, cure)
        return new.expr

    def span(self, node: Expr) -> tuple[float, float]:
        low, high, far = self.enclosure(node)
        return (low if low > -far else -far), (high if high < far else far)

    def enclosure(self, node: Expr) -> tuple[float, float, float]:
        """An expression's reachable ends, and the size from which an end counts as none."""
        order = walk([node])
        known = {
            n: self.problem.rule_ranges.get(n) or self.ranges[n] for n in order if n.op == "var"
        }
        low, high = (float(end) for end in enclose(order, known)[node])
        near = min(max(0.0, low), high) if low <= high else 0.0
        far = _FAR * max(
            1.0,
            abs(near),
            *(abs(s.low) + abs(s.high) for s in self.problem.readable if s.expr in known),
        )
        return low, high, far


class RuleBuilder:
    """Hands a policy class one action, the states that it may read, and fresh parameters."""

    def __init__(self, shared: _Shared, action: Variable, prefix: str = "", stage: int = 0) -> None:
        self._shared, self._stage = shared, stage
        self._prefix = prefix or (action.group if shared.share and action.group else action.name)
        #: The action that the rule sets.
        self.action = action

    @property
    def features(self) -> tuple[Variable, ...]:
        """The states that the rule may read."""
        problem = self._shared.problem
        if self.action.name in self._shared.features:
            return self._shared.features[self.action.name]
        if self.action.name in problem.features:
            return self._named(problem.features[self.action.name])
        if self._shared.share and self.action.objects:
            return tuple(
                s for s in problem.usual_features if s.objects in ((), self.action.objects)
            )
        return problem.usual_features

    @property
    def simple_features(self) -> tuple[Variable, ...]:
        """The states that a rule on one state chooses from: by default, the action's object's."""
        problem, objects = self._shared.problem, self.action.objects
        if self.action.name in self._shared.features:
            return self.features
        if self.action.name in problem.pairs:
            return self._named(problem.pairs[self.action.name])
        same = tuple(s for s in self.features if objects and s.objects == objects)
        near = tuple(s for s in self.features if s.objects and set(s.objects) <= set(objects))
        return same or near or self.features

    @property
    def values(self) -> tuple[float, ...]:
        """The user's list of values for this action (--values), which may be empty."""
        return self._shared.values.get(self.action.name, ())

    def name_of(self, state: Variable) -> str:
        """A state's name for use in parameter names; it is the same for each sharing object."""
        own = self._shared.share and state.objects and state.objects == self.action.objects
        return state.group if own else state.name

    def part(self, name: str, stage: int = 0) -> RuleBuilder:
        """A builder for a part of the rule, with its own names and `stage` stages later."""
        return RuleBuilder(self._shared, self.action, f"{self._prefix}.{name}", self._stage + stage)

    def build(self, policy_class: str) -> Expr:
        """The rule of another registered class, to use as a part of this one."""
        return as_expr(self._shared.find_class(policy_class)(self))

    def span(self, value: Value) -> tuple[float, float]:
        """Finite bounds on an expression over the reachable states."""
        return self._shared.span(as_expr(value))

    def parameter(
        self,
        name: str,
        low: float,
        high: float,
        *,
        kind: type = float,
        default: float = 0.0,
        stage: int = 0,
    ) -> Expr:
        """A parameter with a range of your own."""
        blank = Parameter(
            "parameter",
            f"{self._prefix}.{name}",
            kind,
            low,
            high,
            default=default,
            stage=self._stage + stage,
        )
        return self._shared.declare(self._shared.distinct(self.action, _ranged(blank, (low, high))))

    def constant(self, name: str = "value") -> Expr:
        """A parameter that ranges over the action's values."""
        action = self.action
        low, high = max(action.low, -_FAR * _FAR), min(action.high, _FAR * _FAR)
        return self.parameter(name, low, high, kind=action.kind, default=action.rest)

    def threshold(self, name: str, of: Value, *, default: str = "above") -> Expr:
        """A parameter to compare with `of`. It starts just "above" or "below" all its values."""
        node = as_expr(of)
        low, high = self.span(node)
        room = (
            1.0
            if node.kind is not float
            else 10.0 ** math.floor(math.log10((high - low) or 1.0) - 1)
        )
        low, high = (
            float(f"{end:.12g}")
            for end in ((math.ceil(low / room) - 2) * room, (math.floor(high / room) + 2) * room)
        )
        if node.kind is not float:
            low, high = low + 1, high - 1
        kind = float if node.kind is float else int
        found = self.parameter(
            name, low, high, kind=kind, default=high if default == "above" else low
        )
        self._shared.structural.add(found)
        least, most, far = self._shared.enclosure(node)
        if least <= -far or most >= far:
            self._shared.endless.add(found)
        return found

    def linear(
        self, terms: Mapping[str, Value], *, later: Mapping[str, Value] | None = None
    ) -> Expr:
        """An intercept plus a coefficient times each named term, sized for the action.

        The numbers are integers if the action and all terms are, and none reads a series. `later`
        terms join the search one stage after the others.
        """
        staged = [
            (name, as_expr(term), stage)
            for stage, part in ((1, terms), (2, later or {}))
            for name, term in part.items()
        ]
        kinds = self.action.kind, *(term.kind for _, term, _ in staged)
        read, series = inputs(*(term for _, term, _ in staged)), self._shared.problem.series
        kind = float if float in kinds or any(node.value[1] in series for node in read) else int
        size = min(max(abs(self.action.low), abs(self.action.high)), _FAR * _FAR)
        summands, reach = [], size
        starts = (abs(end) for state in self.features for end in (state.low, state.high))
        cap = math.inf if self.action.kind is bool else max(_WIDTH * max(size, 1.0), *starts, 0.0)
        for name, term, stage in staged:
            low, high = self.span(term)
            width = _round_up(size / ((high - low) or math.inf))
            summands.append(self.parameter(name, -width, width, kind=kind, stage=stage) * term)
            reach = max(reach, size + min(max(-low, high), cap))
        width = _round_up(reach)
        intercept = self.parameter("intercept", -width, width, kind=kind, default=self.action.rest)
        return total([intercept, *summands])

    def choose(self, name: str, options: Sequence[Value]) -> Expr:
        """Whichever of the options the optimiser picks."""
        if not options:
            raise InputError(
                f"The rule for {self.action.label} has no {name} to choose from. Use class C."
            )
        chosen = as_expr(options[-1])
        if len(options) > 1:
            index = self.parameter(name, 0, len(options) - 1, kind=int)
            self._shared.structural.add(index)
            for place in reversed(range(len(options) - 1)):
                chosen = where(index <= place, options[place], chosen)
        return chosen

    def _named(self, names: Sequence[str]) -> tuple[Variable, ...]:
        by_name = {state.name: state for state in self._shared.problem.readable}
        return tuple(by_name[name] for name in names)


def _round_up(size: float) -> float:
    return _WIDTH if size <= _WIDTH else 10.0 ** math.ceil(math.log10(size))


def _ranged(parameter: Parameter, given: Range) -> Parameter:
    try:
        ranged = with_range(parameter, given)
    except InputError as error:
        cure = f" For a fraction, write a rule with a hole such as ?{parameter.name}/100."
        raise InputError(f"{error}{cure * ('valid int' in str(error))}") from None
    if not math.isfinite(ranged.high - ranged.low):
        raise InputError(
            f"The parameter {parameter.name} needs finite bounds: --box {parameter.name}=LOW:HIGH."
        )
    return attrs.evolve(parameter, low=ranged.low, high=ranged.high)


def build_template(
    problem: Problem,
    policy: str,
    find_class: Callable[[str], Callable[[RuleBuilder], Value]],
    features: Mapping[str, Sequence[str]],
    values: Mapping[str, Sequence[float | str]],
    box: Mapping[str, Range],
    share: bool,
) -> Template:
    """The template of a class name, or of rules with holes."""
    named = (name for names in features.values() for name in np.atleast_1d(names).tolist())
    problem = with_clock(problem, [policy if is_written(policy) else "", *named])
    shared = _Shared(
        problem, find_class, _features(problem, features), _values(problem, values), share
    )
    if is_written(policy):
        given = parse_rules(problem, [policy], partial(_holes, shared))
    elif "?" in policy:
        raise InputError(
            f"A rule names its action first, as in {problem.actions[0].label} = {policy}"
        )
    else:
        function = find_class(policy)
        try:
            rules = [as_expr(function(RuleBuilder(shared, action))) for action in problem.actions]
        except CgpoError:
            raise
        except Exception as error:
            raise InputError(
                f"The policy class {policy} failed: {describe(error)}. Mend its plugin."
            ) from error
        given = Rules(tuple(rules))
    used = set(inputs(*given.roots, *(each.value for each in given.names)))
    names_given = [each.variable.expr for each in given.names]
    known = exprs(problem.readable), problem.constant_values, names_given, shared.ranges
    for node in used.difference(*known):
        cure = "a rule may read states only."
        if node.value[1] in problem.hidden:
            cure = f"it is hidden. {problem.about_readable}"
        raise InputError(f"The policy class {policy} reads {node.value[1]!r}; {cure}")
    parameters = {name: each for name, each in shared.parameters.items() if each.expr in used}
    for pattern, ends in box.items():
        names = [n for n in parameters if _matches(n, pattern)]
        if not pattern:
            names = [
                name
                for name in parameters
                if parameters[name].expr not in shared.structural
                and parameters[name].kind is not bool
            ]
        elif not names:
            raise unknown("parameter", pattern, parameters)
        parameters.update({name: _ranged(parameters[name], ends) for name in names})
    endless = {
        each.expr: (each.low, each.high)
        for name, each in parameters.items()
        if each.expr in shared.endless and each is shared.parameters[name]  # not set by --box
    }
    asked, quotas = legal_parts(problem, _with_endless(given.asked, endless), given.quotas)
    legal = Rules(tuple(asked), tuple(quotas), given.names).without_unused()
    # An equality may have left an action no choice, and so its parameters no use.
    used = set(inputs(*legal.roots, *(each.value for each in legal.names)))
    return Template.of(policy, problem, [x for x in parameters.values() if x.expr in used], legal)


def _matches(name: str, pattern: str) -> bool:
    """A table's name stands for all its holes."""
    bare = pattern.removeprefix("?")
    return fnmatchcase(name, bare) or name in (pattern, bare) or name.startswith(f"{bare}[")


def _with_endless(rules: Sequence[Expr], ends: Mapping[Expr, tuple[float, float]]) -> list[Expr]:
    """Let a threshold at an end of its box mean no limit, so that it need not be printed."""
    done: dict[Expr, Expr] = {}
    for node in walk(rules if ends else ()):
        new = rebuild([node], done)[node]
        for side, arg in enumerate(new.args if new.op in ("le", "lt") else ()):
            if arg in ends:
                top, bottom = arg >= ends[arg][1], arg <= ends[arg][0]
                done[node] = (new | top) & ~bottom if side else (new | bottom) & ~top
    return [done.get(rule, rule) for rule in rules]


def _holes(shared: _Shared, name: str, action: Variable, position: Expr | None) -> Expr:
    """One hole, or with a position, one for each value that it takes."""
    problem, (name, _, start) = shared.problem, name.partition(":")
    if position is None:
        return _hole(shared, name, start, action)
    if any(node not in problem.rule_ranges for node in inputs(position)):
        raise InputError(
            f"The position in ?{name}[...] cannot hold a hole. Write it on the states."
        )
    known = known_values(problem, [position])
    read = set(inputs(position)).difference(known)
    ranges = {x.expr: decision_range(problem, x) for x in problem.readable if x.expr in read}
    ranges |= {node: (values, values) for node, values in known.items()}
    low, high = enclose(walk([position]), ranges)[position]
    first, last = float(np.min(low)), float(np.max(high))
    cure = f"Give a shorter --horizon, or a position with fewer values, as in ?{name}[t % 24]."
    limits.at_most(
        f"The number of values of ?{name}", last - first + 1, limits.HOLES_IN_TABLE, cure
    )
    places = range(int(first), int(last) + 1)
    return by_position(position, {k: _hole(shared, f"{name}[{k}]", start, action) for k in places})


def _hole(shared: _Shared, name: str, start: str, action: Variable) -> Expr:
    """A hole may be a level, a threshold or a slope, so its box suits any of them."""
    first = float(start.replace("_", "") or 0)
    if abs(first) > _FAR * _FAR:
        raise InputError(f"The start of ?{name} is too large. Rescale it.")
    if name in shared.parameters:
        if start and first != shared.parameters[name].default:
            raise InputError(f"?{name} has two starts. Give one, where the hole is first used.")
        return shared.parameters[name].expr
    states = shared.problem.readable
    is_real = any(each.kind is float for each in (*states, *shared.problem.actions))
    is_real |= bool(shared.problem.series)  # data is mostly scaled by fractions
    kind = float if is_real or not set(start) <= set("-0123456789") else int
    size = min(max(abs(action.low), abs(action.high)), _FAR * _FAR)
    reach = max((abs(end) for state in states for end in shared.span(state.expr)), default=0.0)
    width = _round_up(size + min(reach, _WIDTH * max(size, *(abs(s.high) for s in states), 1.0)))
    width = max(width, _round_up(2 * abs(first)))
    return shared.declare(Parameter("parameter", name, kind, -width, width, default=first))


def _features(
    problem: Problem, given: Mapping[str, Sequence[str]]
) -> dict[str, tuple[Variable, ...]]:
    found = {}
    for name, wanted in given.items():
        for action in select(problem.actions, name, "action"):
            states: list[Variable] = []
            for each in [wanted] if isinstance(wanted, str) else wanted:
                group = problem.select_readable(each)
                states += [s for s in group if s.objects == action.objects] or group
            found[action.name] = tuple(dict.fromkeys(states))
    return found


def _values(
    problem: Problem, given: Mapping[str, Sequence[float | str]]
) -> dict[str, tuple[float, ...]]:
    found = {}
    for name, listed in given.items():
        for action in select(problem.actions, name, "action") if name else problem.actions:
            found[action.name] = tuple(sorted({action.encode(value) for value in listed}))
            for value in found[action.name]:
                if not action.low <= value <= action.high or (
                    action.kind is not float and value % 1
                ):
                    raise InputError(
                        f"{action.label} cannot be {value:g}: it is {action.kind.__name__} in "
                        f"[{action.low:g}, {action.high:g}]. Change --values."
                    )
    return found
