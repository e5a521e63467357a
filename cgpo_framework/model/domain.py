"""The modelling API: declare variables, then write a step as ordinary arithmetic."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from cgpo_framework import limits
from cgpo_framework.errors import InputError, at_users_line, shorten, unknown, users_line
from cgpo_framework.files import AnyPath
from cgpo_framework.graph.expr import (
    FALSE,
    TIME,
    TRUE,
    Expr,
    Value,
    as_expr,
    elementwise,
    is_array,
    truth,
    variable,
)
from cgpo_framework.graph.functions import all_of, clip, where
from cgpo_framework.graph.tables import look_up
from cgpo_framework.graph.traversal import inputs, substitute, walk
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.arrays import lookup, next_state, read_mdp
from cgpo_framework.model.data import read_columns, read_initial, read_series
from cgpo_framework.model.history import column_names, one_of, whole_blocks
from cgpo_framework.model.measures import Measure
from cgpo_framework.model.noise import Noise
from cgpo_framework.model.problem import Constraint
from cgpo_framework.registry import registry

Range = float | str | tuple[float | str, float | str]


class Domain:
    """A decision problem under construction. See docs/domains.md."""

    def __init__(
        self,
        name: str,
        *,
        horizon: float | None = None,
        discount: float = 1.0,
        max_active: int | None = None,
    ) -> None:
        """`max_active` limits how many actions may differ from their defaults in one step."""
        if not isinstance(discount, numbers.Real) or not 0 <= discount < math.inf:
            raise InputError(f"The discount must be a number from 0 up, not {discount!r}.")
        self.name: str = name
        self.horizon: float | None = horizon
        self.discount: float = float(discount)
        self.max_active: int | None = max_active
        self._variables: dict[Expr, Variable] = {}
        self._names: set[str] = set()
        self._noise: dict[Expr, tuple[Noise, Expr]] = {}
        #: How each draw whose parameters vary was asked for.
        self._providers: dict[Expr, tuple[str, dict[str, Any]]] = {}
        #: For each draw that has a condition on its parameters: its value, and that condition.
        self._requirements: dict[Expr, tuple[Expr, Expr]] = {}
        self._transitions: dict[Expr, Expr] = {}
        self._reward: Expr | None = None
        self._terminal: Expr = FALSE
        self._preconditions: list[Constraint] = []
        self._invariants: list[Constraint] = []
        self._assumptions: list[Constraint] = []
        self._features: dict[str, tuple[str, ...]] = {}
        self._notes: list[str] = []
        #: Where in the user's model each variable and condition is, as the start of a message.
        self._places: dict[Expr, str] = {}
        self._pairs: dict[str, tuple[str, ...]] = {}
        self._has_time: bool = False
        self._series: list[str] = []
        self._unnamed: list[str] = []
        #: The states that remember a value, by what they were made for.
        self._memories: dict[tuple[object, ...], Expr] = {}
        self._kept: list[Expr] = []  # the values in those keys, so that their ids stay theirs
        self._final_reward: Expr | None = None
        #: The value of each observation and early draw, by the node that stands for it.
        self._observations: dict[Expr, Expr] = {}
        self._hidden: list[Expr] = []
        #: The base draws that are made once for an episode, by the nodes of their values.
        self._once: dict[Expr, Expr] = {}
        #: The states that are the controller's, and the sums and delays, which may be.
        self._owned: list[Expr] = []
        self._derived: list[Expr] = []
        #: The value of each column of a history, by its name; and the lengths of their blocks.
        self._columns: dict[str, Expr] = {}
        self._blocks: list[int] = []
        #: A chance's `value` is still its condition on a state, since a step may not be complete.
        self._measures: dict[str, Measure] = {}

    @classmethod
    def from_arrays(
        cls,
        P: Any,
        R: Any,
        *,
        horizon: float | None = None,
        discount: float = 1.0,
        start: Range = 0,
    ) -> Domain:
        """A tabular MDP from `P[a, s, s']` and `R[s, a]`. Its state is `s`, and its action `a`."""
        chances, rewards = read_mdp(P, R)
        count, choices = rewards.shape
        domain = cls("arrays", horizon=horizon, discount=discount)
        if isinstance(start, list) or is_array(start):
            raise InputError(
                f"{users_line()}The start cannot be a list of chances. Give a state's number, or a "
                "(low, high) pair to start evenly in that range."
            )
        state = domain.state("s", start, kind=int)
        if not 0 <= domain._variables[state].low <= domain._variables[state].high < count:
            raise InputError(f"{users_line()}The start is {start}. Give one from 0 to {count - 1}.")
        row = state * choices + domain.action("a", 0, choices - 1, kind=int)
        moves = next_state(chances.swapaxes(0, 1).reshape(-1, count), row)
        domain.next(state, domain.noise("next s", moves))
        domain.reward(look_up(rewards.ravel(), row))
        return domain

    lookup = staticmethod(lookup)

    @at_users_line()
    def state(
        self,
        name: str,
        start: Range,
        *,
        kind: type | Sequence[str] = float,
        low: float = -math.inf,
        high: float = math.inf,
        objects: Sequence[str] = (),
        hidden: bool = False,
    ) -> Expr:
        """Declare a state that starts at a value, or anywhere in a (low, high) pair.

        `kind` is float, int, bool, or the names of an enum's values. `low` and `high` are an
        invariant. With `objects`, this is one of a group, such as level(t1). No rule may read a
        `hidden` one.
        """
        state = with_range(_declare("state", name, kind, objects), start)
        if not (math.isfinite(state.low) and math.isfinite(state.high)):
            raise InputError(f"The start of {state.label} needs finite bounds.")
        node = self._add(state)
        if low > -math.inf or high < math.inf:
            self.invariant((node >= low) & (node <= high), f"{low:g} <= {state.label} <= {high:g}")
        self._hidden += [node] * bool(hidden)
        return node

    @at_users_line()
    def memory(
        self,
        name: str,
        start: float | str,
        *,
        kind: type | Sequence[str] = float,
        objects: Sequence[str] = (),
    ) -> Expr:
        """Declare a state that the controller owns, such as the integral of an error.

        Its `next` value may follow only from what rules may read, and from the actions.
        """
        if isinstance(start, tuple | list):
            raise InputError(f"{users_line()}The memory {name} needs one start, and not a range.")
        self._owned.append(self.state(name, start, kind=kind, objects=objects))
        return self._owned[-1]

    @at_users_line()
    def observe(
        self, name: str, value: Value, *, kind: Sequence[str] = (), objects: Sequence[str] = ()
    ) -> Expr:
        """Declare a reading that rules get before each action, and return it.

        It may read states, hidden ones too, and this step's draws, such as a sensor's error.
        `kind` names an enum's values, to whose range the value is clipped.
        """
        node = as_expr(value)
        for each in (x for x in inputs(node) if x.value[0] == "action"):
            raise InputError(
                f"{users_line()}{name} is known before the action, so it cannot depend on the "
                f"action {each.value[1]!r}. Write it on the states before the step, or on delay()."
            )
        if isinstance(kind, type):
            raise InputError(
                f"{users_line()}{name} takes its kind from its value. Leave out kind=, and use "
                "round() or a comparison if it is to be whole or Boolean."
            )
        if kind and node.kind is float:
            raise InputError(f"{users_line()}{name} is an enum, so it needs a whole value.")
        own = getattr(self._variables.get(node), "values", ())
        if kind and tuple(kind) != own and node.kind is int:  # a controller takes only its names
            node = clip(node, 0, len(kind) - 1)
        kind = kind or own
        named = self._add(_declare("state", name, kind or node.kind, objects))
        (self._observations[named],) = substitute([node], self._observations)
        return named

    @at_users_line()
    def action(
        self,
        name: str,
        low: float = -math.inf,
        high: float = math.inf,
        *,
        kind: type | Sequence[str] = float,
        default: float | str | None = None,
        objects: Sequence[str] = (),
    ) -> Expr:
        """Declare an action with its range. A policy's output is rounded and clipped to it."""
        if any(isinstance(end, Expr) for end in (low, high)):
            raise InputError(
                f"{users_line()}The range of {name} needs numbers. For a limit that varies, add a "
                "precondition()."
            )
        action = with_range(_declare("action", name, kind, objects), (low, high))
        rest = None if default is None else action.encode(default)
        return self._add(attrs.evolve(action, default=rest))

    @at_users_line()
    def noise(
        self,
        name: str,
        provider: str | Noise,
        /,
        *,
        then: Callable[[Expr], Value] | None = None,
        objects: Sequence[str] = (),
        requires: Value = True,
        once: bool = False,
        seen: bool = False,
        **parameters: Any,
    ) -> Expr:
        """Declare a draw, made afresh each step: `noise("rain", "normal", mean=5, variance=2)`.

        `then`, such as `floor`, is applied to the draw; results show the value after it.
        `requires` must hold in each step that uses the draw, as its parameters' ranges must.
        With `once`, it is drawn once for the episode, as an unknown parameter is. If it is `seen`,
        it is drawn before the action, and rules and preconditions may read it.
        """
        noise = provider
        if isinstance(provider, str):
            noise = registry().call("noise", provider, parameters)
        if not isinstance(noise, Noise):
            raise InputError(
                f"The noise {name!r} needs a provider's name or a Noise, not {noise!r}."
            )
        base = self._add(_declare("draw", name, int if noise.law.whole else float, objects))
        value = as_expr(noise.shape(base))
        if (valid := truth(requires) & noise.requires) is not TRUE:
            self._requirements[base] = value, valid
        if isinstance(provider, str) and any(isinstance(x, Expr) for x in parameters.values()):
            self._providers[base] = provider, parameters
        self._noise[base] = noise, value if then is None else as_expr(then(value))
        return self._early(base, bool(once), bool(seen)) if once or seen else self._noise[base][1]

    @at_users_line()
    def history(self, data: Any, columns: str | Sequence[str], block: int = 1) -> Any:
        """Draw whole rows of a table, and return the value of a column, or one for each of a list.

        `data` is a file's path, a data frame or a mapping of columns. With a `block`, so many rows
        are drawn together, counted from the first. Rules then read the place in it as `phase`.
        """
        names = column_names(columns)
        table, note = whole_blocks(read_columns(data, names), block)
        for name in names:
            if name in self._columns or name in self._names or names.count(name) > 1:
                raise InputError(f"The name of the column {name} is taken. Rename one of the two.")
        self._notes += [note] * bool(note)
        pick = one_of(len(table[0]) // block, block)
        row = base = self.noise(names[0], pick)
        if block > 1:
            phase = self._phase(block)
            kept = self.state(f"kept block of {names[0]}", 0, kind=int, hidden=True)
            row = block * self.next(kept, where(phase == 0, row, kept)) + phase
        # Equal tables would be one node. A replay must tell them apart, so their lengths differ.
        values = [look_up(np.pad(x, (0, i), "edge"), row) for i, x in enumerate(table)]
        self._noise[base] = pick, values[0]  # which is what results show of it
        self._columns.update(zip(names, values, strict=True))
        return values[0] if isinstance(columns, str) else tuple(values)

    def _phase(self, block: int) -> Expr:
        """The state that counts from 0 to the end of a block, again and again."""
        if (key := ("phase", block)) not in self._memories:
            name = "phase" if "phase" not in self._names else f"phase_of_{block}"
            self._memories[key] = state = self.memory(name, 0, kind=int)
            self.next(state, where(state >= block - 1, 0, state + 1))
            self._blocks.append(int(block))
        return self._memories[key]

    def _early(self, base: Expr, once: bool, seen: bool) -> Expr:
        """The name for the value of a draw that is made before the action."""
        draw, value = self._variables[base], self._noise[base][1]
        for each in inputs(value) if once else ():
            if each is not base and each not in self._once:
                raise InputError(
                    f"{users_line()}{draw.label} is drawn once, so its parameters cannot read "
                    f"{each.value[1]!r}. Give numbers, or other draws with once=True."
                )
        self._names.difference_update(draw.spellings)  # the value takes over its name
        named = self.observe(draw.group or draw.name, value, objects=draw.objects)
        self._hidden += [named] * (not seen)
        self._once.update({named: base} if once else {})
        return named

    @at_users_line()
    def constant(self, name: str, value: Value, *, objects: Sequence[str] = ()) -> Expr:
        """Give a number a name that rules can read, and return it. With `objects`, as a state."""
        node = as_expr(value)
        if node.op != "const" or not math.isfinite(node.value):
            raise InputError(
                f"{users_line()}The constant {name} needs a finite number. For one that changes "
                "with the step, use series()."
            )
        self._add(with_range(_declare("constant", name, node.kind, objects), node.value))
        return node

    @property
    def time(self) -> Expr:
        """The step, from 0. Rules read it as `t`, unless another variable has that name."""
        self._has_time = True
        return variable(TIME, int)

    def series(self, name: str, values: Iterable[float] | AnyPath) -> Expr:
        """Declare known data, one value a step, and return the current one.

        The values may be a list, an array or a pandas column; or a file that has a column of this
        name. Rules read them by the name.
        """
        data, kind = read_series(name, values)
        state = self.state(name, data[0], kind=kind)
        self.next(state, look_up(data, self.time + 1))
        self._series.append(name)
        return state

    def so_far(self, value: Value, name: str | None = None) -> Expr:
        """The sum of a value over the steps up to and including this one.

        A state holds the sum before this step. For a variable `x` it is `x_so_far`, or else `name`.
        """
        if is_array(value):
            return _of_each(self.so_far, value, name)
        node = as_expr(value)
        key = "so far", id(node), name
        if key not in self._memories:
            kind = float if node.kind is float else int
            state = self._memory(node, name, "{}_so_far", 0.0, kind)
            self._memories[key] = self.next(state, state + node)
        return self._memories[key]

    def delay(self, value: Value, steps: int, *, initial: Any = 0, name: str | None = None) -> Expr:
        """The value that an expression had so many steps ago.

        `initial` stands for those before the start: one number, or one for each step, oldest first.
        States hold the last few. For a variable `x` they are `x_1`, `x_2` and so on, or `name_1`.
        """
        if is_array(value):
            return _of_each(lambda x: self.delay(x, steps, initial=initial), value, name)
        node, found = as_expr(value), as_expr(value)
        before = read_initial(initial, steps)[::-1]
        is_whole = node.kind is not float and all(each.is_integer() for each in before)
        is_bool = node.kind is bool and set(before) <= {0, 1}
        for age, first in enumerate(before, 1):
            kind = bool if is_bool else int if is_whole else float
            key = "delay", id(node), name, kind, *before[:age]
            if key not in self._memories:
                given = name and f"{name}_{age}"
                self._memories[key] = self._memory(node, given, f"{{}}_{age}", first, kind)
                self.next(self._memories[key], found)
            found = self._memories[key]
        return found

    def _memory(self, node: Expr, name: str | None, pattern: str, start: float, kind: type) -> Expr:
        """A state that is named after the variable that it remembers, if it is one."""
        self._kept.append(node)
        objects: tuple[str, ...] = ()
        if name is None:
            bases = (base for base, (_, value) in self._noise.items() if value is node)
            own = self._variables.get(next(bases, node))
            column = next((key for key, value in self._columns.items() if value is node), None)
            own = own if column is None else Variable("draw", column, node.kind, 0, 0)
            name = pattern.format("value" if own is None else own.group or own.name)
            objects = () if own is None else own.objects
            while self._names.intersection(_declare("state", name, kind, objects).spellings):
                name += "_"
            self._unnamed += [name] * (own is None)
        # A draw's value is known once it has been drawn, whatever its parameters are.
        drawn = {x for base, (_, x) in self._noise.items() if base in set(inputs(x))}
        drawn.update(self._columns.values())
        is_hidden = not set(self._hidden).isdisjoint(walk([node], drawn))
        self._derived.append(self.state(name, start, kind=kind, objects=objects, hidden=is_hidden))
        return self._derived[-1]

    @at_users_line()
    def next(self, state: Expr, value: Value) -> Expr:
        """Set a state's value after the step, and return that value. Both may be arrays."""
        if is_array(state):
            return elementwise(self.next, state, value)  # type: ignore[no-any-return]
        declared = self._declared(state, "state")
        node = as_expr(value)
        if state in self._observations:
            raise InputError(
                f"{users_line()}{declared.label} follows from the states and draws, so it has no "
                "next value. For one that does, use state() or memory()."
            )
        if state in self._transitions or declared.name == TIME[1]:
            raise InputError(f"The next value of {declared.label} is set twice. Keep one.")
        if declared.kind is not float and node.kind not in (bool, declared.kind):
            cure = "floor(), ceil() or round()" if declared.kind is int else "a comparison"
            raise InputError(
                f"{declared.label} is {declared.kind.__name__}, but its next value is "
                f"{node.kind.__name__}. Use {cure}, or change its kind."
            )
        self._transitions[state] = node
        return node

    def reward(self, value: Value) -> None:
        """Add to the reward of a step. Use what `next` returned to read the new state."""
        node = as_expr(value)
        self._reward = node if self._reward is None else self._reward + node

    def final_reward(self, value: Value) -> None:
        """Add a reward once, on the state after the last step or at termination."""
        node = as_expr(value)
        for each in inputs(node):
            if (role := self._role(each)) != "state":
                raise InputError(
                    f"{users_line()}A final reward reads the last state, and not the "
                    f"{role} {each.value[1]!r}. Write it on what state() returned."
                )
        self._has_time = True
        self._final_reward = node if self._final_reward is None else self._final_reward + node

    def terminate_when(self, condition: Value) -> None:
        """End the episode in any state where the condition holds."""
        node = truth(condition)
        self._places[node], self._terminal = users_line(), self._terminal | node

    def precondition(self, condition: Value, label: str = "") -> None:
        """Require a condition on state and action at every step."""
        label = label or f"number {len(self._preconditions) + 1}"
        self._preconditions.append(Constraint(f"precondition {label}", self._all(condition)))

    def invariant(self, condition: Value, label: str = "", *, probability: float = 1.0) -> None:
        """Require a condition of every state that is reached.

        With a `probability` below 1, it must hold all episode with that probability. An episode
        then ends where it breaks, and the chance of that is a measure under the label.
        """
        if not (isinstance(probability, numbers.Real) and 0 < probability <= 1):
            raise InputError(
                f"{users_line()}An invariant's probability must be above 0 and at most 1, as 0.999 "
                f"is; got {probability!r}."
            )
        holds = self._all(condition)
        if probability == 1:
            label = label or f"number {len(self._invariants) + 1}"
            self._invariants.append(Constraint(f"invariant {label}", holds))
            return
        label, chance = (
            label or f"invariant {len(self._measures) + 1}",
            float(f"{1 - probability:.12g}"),
        )
        self._add_measure(Measure(label, ~holds, None, ~holds, at_most=chance))
        self.terminate_when(~holds)

    def measure(self, name: str, value: Value, per: Value = 1) -> None:
        """Report E[sum of value] / E[sum of per] over an episode's steps, such as a fill rate."""
        self._add_measure(Measure(name, as_expr(value), as_expr(per)))

    @at_users_line()
    def require(
        self, name: str, at_least: float | None = None, at_most: float | None = None
    ) -> None:
        """A policy must keep a measure within these limits."""
        if not isinstance(name, str) or name not in self._measures:
            raise unknown("measure", str(name), self._measures, "Declare it first, with measure().")
        if at_least is None and at_most is None:
            raise InputError(f"The requirement on {name} needs at_least= or at_most=.")
        self._measures[name] = self._measures[name].limited(at_least, at_most)

    @at_users_line()
    def _add_measure(self, measure: Measure) -> None:
        check_name(measure.name)
        if measure.name in self._measures:
            raise InputError(f"Two measures are named {measure.name!r}. Rename one.")
        self._measures[measure.name] = measure

    def assume(self, condition: Value, label: str = "") -> None:
        """Limit the noise: in the scenarios that bounds speak of, this holds at every step.

        It may read draws, time, series, and `so_far` or `delay` of those; nothing an action moves.
        """
        place = Path(users_line().removesuffix(": ")).name
        label = f"{label} ({place})" if label and place else label or (place and f"at {place}")
        label = label or f"number {len(self._assumptions) + 1}"
        self._assumptions.append(Constraint(f"assumption {label}", self._all(condition)))

    @at_users_line()
    def features(self, action: Expr, *states: Expr) -> None:
        """Name the states that policies for this action read by default."""
        names = tuple(map(self._readable, states))
        self._features[self._declared(action, "action").name] = names

    @at_users_line()
    def pair(self, action: Expr, state: Expr) -> None:
        """Name the one state that simple (S) classes read for this action."""
        self._pairs[self._declared(action, "action").name] = (self._readable(state),)

    def note(self, text: str) -> None:
        """Tell the user something about this problem in every result."""
        self._notes += [text] * (text not in self._notes)

    def _readable(self, state: Expr) -> str:
        declared = self._declared(state, "state")
        if state in set(self._hidden):
            raise InputError(f"{declared.label} is hidden. Name what observe() returned instead.")
        return declared.name

    def _role(self, node: Expr) -> str:
        """A value that is drawn once counts as a state, since the last state has it too."""
        is_observed = node in self._observations and node not in self._once
        return "observation" if is_observed else str(node.value[0])

    def _all(self, condition: Value) -> Expr:
        """One condition, or all of an array's."""
        node = all_of(np.array(condition, object).flat) if is_array(condition) else truth(condition)
        self._places[node] = users_line()
        return node

    def _add(self, declared: Variable) -> Expr:
        if self._names.intersection(declared.spellings):
            raise InputError(f"Two variables are named {declared.label!r}. Rename one.")
        limits.at_most(
            "The number of variables",
            len(self._variables) + 1,
            limits.VARIABLES,
            "Use a smaller problem.",
        )
        self._names.update(declared.spellings)
        self._variables[declared.expr] = declared
        self._places[declared.expr] = users_line()
        return variable((declared.role, declared.name), declared.kind)

    def _declared(self, node: Expr, role: str) -> Variable:
        if node is variable(TIME, int) and role == "state":
            return Variable("state", TIME[1], int, 0.0, 0.0)
        declared = self._variables.get(node) if isinstance(node, Expr) else None
        if declared is None or declared.role != role:
            raise InputError(f"Expected what this domain's {role}() returned, not {node!r}.")
        return declared


def _of_each(memory: Callable[[Expr], Expr], values: Any, name: str | None) -> Expr:
    if name is not None:
        raise InputError(
            f"{users_line()}A name is for one value. Leave it out, or take each alone."
        )
    return elementwise(memory, values)  # type: ignore[no-any-return]


def check_name(text: object) -> None:
    """Refuse a name that a rule could not quote."""
    if (
        not isinstance(text, str)
        or not text
        or text != text.strip()
        or not text.isprintable()
        or "`" in text
    ):
        raise InputError(
            f"{shorten(repr(text))} cannot be a name. Use printable text without back quotes or "
            "outer spaces."
        )


def _declare(role: str, name: str, kind: type | Sequence[str], objects: Sequence[str]) -> Variable:
    values = () if isinstance(kind, type | str) else tuple(kind)
    if kind not in (float, int, bool) and not values:
        raise InputError(f"The kind of {name!r} must be float, int, bool or a list of names.")
    for text in (name, *objects, *values):
        check_name(text)
    base = kind if isinstance(kind, type) else int
    declared = Variable.declared_as(role, name, base, objects)
    return attrs.evolve(declared, values=values) if values else declared


def with_range(declared: Variable, given: Range) -> Variable:
    """The variable with a new range, narrowed to the values that its kind has."""
    pair = tuple(given) if isinstance(given, tuple | list) else (given, given)
    if len(pair) != 2:
        raise InputError(f"The range of {declared.label} needs one value or two, as LOW:HIGH.")
    low, high = (declared.encode(end) for end in pair)
    if declared.kind is bool or declared.values:
        low, high = (
            max(low, 0.0),
            min(high, max(len(declared.values), 2 * (declared.kind is bool)) - 1.0),
        )
    if declared.kind is not float:
        low = float(math.ceil(low)) if math.isfinite(low) else low
        high = float(math.floor(high)) if math.isfinite(high) else high
    if low > high or low == math.inf or high == -math.inf:
        whole = (
            ""
            if declared.kind is float
            else f", with a valid {declared.kind.__name__} value between them"
        )
        raise InputError(
            f"The range {pair[0]}:{pair[1]} of {declared.label} is empty. Give LOW:HIGH with LOW "
            f"at most HIGH{whole}."
        )
    return attrs.evolve(declared, low=low, high=high)
