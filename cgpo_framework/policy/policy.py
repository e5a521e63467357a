"""A concrete policy. It is built from its printed rules, so what is printed is what runs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs

from cgpo_framework.errors import InputError
from cgpo_framework.graph.definedness import defined
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.fitted import function_of, without_functions
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.traversal import inputs, typed, walk
from cgpo_framework.graph.variables import Variable, exprs
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Simulator, to_action
from cgpo_framework.model.timeline import with_clock
from cgpo_framework.policy.agent import Agent
from cgpo_framework.policy.controller import Controller
from cgpo_framework.policy.parsing import parse_rules, split_rules
from cgpo_framework.policy.printing import Text, wrapped
from cgpo_framework.policy.quotas import Quota
from cgpo_framework.policy.rules import Named, Rules


def _reading(state: Variable, value: object) -> float:
    """A state's value as a number. Clipping would turn a failed sensor's into a decision."""
    if not math.isfinite(number := state.encode(value)):
        raise InputError(f"{state.label} needs a finite number, not {value!r}. Check its source.")
    return number


class Policy(Agent):
    """A function from a state to an action, both as dictionaries by name."""

    def __init__(self, problem: Problem, rules: Iterable[str]) -> None:
        super().__init__()
        self._steps = 0
        #: As an agent: the readings, kept states and actions of the last step, by name.
        self._last: dict[str, float] = {}
        #: The rules as text; each is valid as `--rule`.
        self.rules: tuple[str, ...] = tuple(split_rules(rules))
        #: With a clock, if the rules read the step and the given problem has none.
        self.problem = problem = with_clock(problem, self.rules)
        self._written = parse_rules(problem, self.rules)
        self._as_written = self._written.expressions(problem)
        #: One expression per action, before rounding and clipping, on the problem's states.
        self.expressions: list[Expr] = problem.observed(self._as_written)

    @classmethod
    def of(
        cls,
        problem: Problem,
        expressions: Sequence[Expr],
        quotas: Sequence[Quota] = (),
        names: Sequence[Named] = (),
    ) -> Policy:
        """The policy that these expressions print as, with the quotas that they could exceed."""
        text = Text(problem, Rules(tuple(expressions), tuple(quotas), tuple(names)))
        return cls(problem, [*text.lets, *text.actions, *text.quotas])

    @classmethod
    def idle(cls, problem: Problem) -> Policy:
        """The policy that leaves every action at its default."""
        return cls.of(problem, [typed(action.kind, action.rest) for action in problem.actions])

    def on_part(self, part: Problem) -> Policy:
        """The very same rules, for those of the actions that a part of the problem has."""
        own = dict(zip(exprs(self.problem.actions), self.expressions, strict=True))
        found = Policy.idle(part)
        found.rules, found.expressions = self.rules, [own[each.expr] for each in part.actions]
        return found

    def __repr__(self) -> str:
        return f"Policy({'; '.join(self.rules)!r})"

    def __str__(self) -> str:
        text, lines = Text(self.problem, self._written), list(self.rules)
        own = {*text.lets, *text.actions}
        others = [line for line in lines if line not in own]
        if own <= set(lines) and all(line.startswith("at") for line in others):
            lines = [*text.shared(), *others]
        return "\n".join(map(wrapped, lines))

    @cached_property
    def as_read(self) -> Policy:
        """The same, with expressions on what a rule may read. It is for deploying and showing."""
        if not self.problem.observations:
            return self
        found = Policy(self.problem, self.rules)
        found.expressions = found._as_written = self._as_written
        return found

    def without_functions(self, most: float = math.inf) -> Policy:
        """The same, with its networks and trees written out, if they have at `most` that size."""
        problem = self.problem
        if not any(map(function_of, walk([*self.expressions, *problem.memories.values()]))):
            return self
        updates = without_functions(list(problem.memories.values()), most)
        memories = dict(zip(problem.memories, updates, strict=True))
        found = Policy(attrs.evolve(problem, memories=memories), self.rules)
        found.expressions = without_functions(self.expressions, most)
        found._as_written = without_functions(self._as_written, most)
        return found

    @cached_property
    def simulator(self) -> Simulator:
        """Runs this policy."""
        return Simulator(self.problem, self.expressions)

    @cached_property
    def outputs(self) -> list[Expr]:
        """One expression per action, rounded and clipped."""
        return [
            to_action(*pair) for pair in zip(self.problem.actions, self.expressions, strict=True)
        ]

    @cached_property
    def has_value(self) -> Expr:
        """The condition under which no rule is undefined."""
        return defined(self.expressions)

    @cached_property
    def _tape(self) -> Tape:
        return Tape([self.as_read.has_value, *self.as_read.outputs], exprs(self.problem.readable))

    @cached_property
    def _read(self) -> set[Expr]:
        return set(inputs(*self._as_written))

    @cached_property
    def controller(self) -> Controller:
        """What it must be given at each step, and what it can keep for itself."""
        return Controller.of(self.problem, [self.as_read.has_value, *self.as_read.outputs])

    def sample_action(self, state: Mapping[str, Any]) -> dict[str, Any]:
        """As an agent, it keeps the step and its memories since `reset`, unless they are given.

        A reading of None, which is what pyRDDLGym has before the first step, is the start's.
        """
        problem, own = self.problem, self.controller
        given = {
            x.name: state[name] for x in problem.readable for name in x.spellings if name in state
        }
        for each in own.readings if not self._steps else ():
            if given.get(each.name, 0) is None and each.low == each.high:
                given[each.name] = each.low
        given = {name: value for name, value in given.items() if value is not None}
        known = {
            **self._kept(given),
            **({problem.clock: self._steps} if problem.clock else {}),
            **given,
        }
        known = dict(self._with_series(known))
        action = self(known)
        self._last = {
            x.name: x.encode(known[x.name])
            for x in (*own.readings, *own.updates)
            if x.name in known
        }
        self._last |= {each.name: each.encode(action[each.name]) for each in problem.actions}
        self._steps += 1
        return action

    def _kept(self, given: Mapping[str, Any]) -> dict[str, float]:
        """The memories at this step, as far as they are not given."""
        own, problem = self.controller, self.problem
        wanted = {
            x: new
            for x, new in own.updates.items()
            if x.name in problem.memories and x.name not in given
        }
        if not (self._steps and wanted):
            return {each.name: each.low for each in wanted}
        values = {
            x.expr: self._last[x.name]
            for x in (*problem.readable, *problem.actions)
            if x.name in self._last
        }
        values |= {
            name.expr: _reading(x, given[x.name])
            for name, x in own.fresh.items()
            if x.name in given
        }
        for node in set(inputs(*wanted.values())).difference(values):
            name = node.value[1].removeprefix("next " * (node.value[0] == "upcoming"))
            raise InputError(f"The state has no {name!r}, which a memory follows from. Add it.")
        found = Tape(list(wanted.values()), list(values))(list(values.values()))
        return {each.name: float(x) for each, x in zip(wanted, found, strict=True)}

    def reset(self) -> None:
        """Start a new episode."""
        self._steps, self._last = 0, {}

    def _with_series(self, state: Mapping[str, Any]) -> Mapping[str, Any]:
        """A series has its value for the step, unless the state gives another."""
        problem = self.problem
        if not problem.series or problem.clock not in state:
            return state
        time = _reading(problem.states[-1], state[problem.states[-1].name])
        pairs = problem.series_by_time.items()
        return {**{x.value[1]: OPERATIONS[node.op].evaluate(time) for x, node in pairs}, **state}

    def __call__(self, state: Mapping[str, Any]) -> dict[str, Any]:
        values, state = [], self._with_series(state)
        for each in self.problem.readable:
            key = next((name for name in each.spellings if name in state), None)
            if key is None and each.expr in self._read:
                clock, name = self.problem.clock, each.name
                cure = ", as the step from 0" * (name == clock)
                cure += f", or the step as {clock!r}" * (name in self.problem.series)
                raise InputError(
                    f"The state has no {name!r}, which the policy reads. Add it{cure}."
                )
            read = _reading if each.expr in self._read else Variable.encode
            values.append(0.0 if key is None else read(each, state[key]))
        has_value, *actions = self._tape(values)
        if not has_value:
            raise InputError(
                f"The rules have no value in the state {dict(state)}. Guard them with a condition."
            )
        return {
            each.name: each.decode(float(x))
            for each, x in zip(self.problem.actions, actions, strict=True)
        }

    def cases(self, action: int) -> list[tuple[list[Expr], Expr]]:
        """An action's rule as (conditions, value) pairs; the first whose conditions hold fires."""
        found = []
        stack: list[tuple[list[Expr], Expr]] = [([], self.expressions[action])]
        while stack:
            conditions, node = stack.pop()
            if node.op == "where":
                stack += [(conditions, node.args[2]), ([*conditions, node.args[0]], node.args[1])]
            else:
                found.append((conditions, node))
        return found
