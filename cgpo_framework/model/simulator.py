"""The vectorised simulator. Its floating-point arithmetic defines what a problem means."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework.graph.definedness import defined, use_guards
from cgpo_framework.graph.expr import FALSE, TRUE, Expr, as_expr
from cgpo_framework.graph.functions import clip, total
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.traversal import substitute
from cgpo_framework.graph.variables import Variable, exprs
from cgpo_framework.model.problem import Constraint, Problem

#: Measured seconds for one operation of the tape: for the call, and for each episode in it.
_PER_CALL, _PER_EPISODE = 1.3e-6, 1e-9


def to_action(action: Variable, value: Expr) -> Expr:
    """What any rule's value means: rounded if the action is discrete, then clipped."""
    if action.kind is bool:
        if action.low == action.high:
            return as_expr(bool(action.low))
        return value if value.kind is bool else value > 0.5
    return clip(round(value) if action.kind is int else value, *action.declared)


@attrs.frozen(eq=False)
class Step:
    """One step in terms of the state, the draws and whatever chooses the actions."""

    actions: list[Expr]
    states: list[Expr]
    reward: Expr
    ends: Expr
    checks: list[Constraint]
    noise_values: list[Expr]

    @classmethod
    def under(cls, problem: Problem, rules: Sequence[Expr] | None = None) -> Step:
        """The step with one rule per action, or with the actions left open."""
        chosen = exprs(problem.actions)
        checks = list(problem.checks)
        if rules is not None:
            pairs = zip(problem.actions, use_guards(rules), strict=True)
            chosen = [to_action(*pair) for pair in pairs]
        after = dict(zip(exprs(problem.states), problem.transitions, strict=True))
        roots = [problem.reward, *substitute([problem.terminal], after), *problem.transitions]
        roots += [*problem.noise_values, *(check.holds for check in checks)]
        found = iter(substitute(roots, dict(zip(exprs(problem.actions), chosen, strict=True))))
        reward, ends = next(found), next(found)
        states, values = ([next(found) for _ in part] for part in (problem.states, problem.draws))
        reward = reward / problem.reward_divisor if problem.is_long_run else reward
        checks = [Constraint(check.label, next(found)) for check in checks]
        checks.insert(0, Constraint("the need for its rules to have a value", defined(rules or [])))
        return cls(chosen, states, reward, ends, [c for c in checks if c.holds is not TRUE], values)


@attrs.frozen(eq=False)
class Episodes:
    """A batch of simulated episodes. The paths are there only if they were recorded."""

    returns: Array
    #: How many checks failed, over all steps; an episode is legal if none did.
    faults: Array
    states: Array = None  # [..., step 0 to horizon, state]
    actions: Array = None  # [..., step, action]
    noise: Array = None  # [..., step, draw], as the domain sees it
    rewards: Array = None  # [..., step], discounted
    alive: Array = None  # [..., step]: the episode had not ended before this step
    broken: Array = None  # [..., step, check]


#: From start, noise, plan, weights, whether to record, and the number of threads.
Runner = Callable[[Array, Array, Array, Array, bool, int], Episodes]


class Simulator:
    """Runs plans, or the policies of one set of rules, on batches of scenarios.

    Arrays are `start[..., state]`, `noise[..., step, draw]`, `plan[..., step, action]` and
    `weights[..., parameter]`; their leading axes broadcast.
    """

    def __init__(
        self, problem: Problem, rules: Sequence[Expr] | None = None, parameters: Sequence[Expr] = ()
    ) -> None:
        self.problem, self.parameters = problem, tuple(parameters)
        self.step = Step.under(problem, rules)
        self._inputs = [*exprs([*problem.states, *problem.draws, *problem.actions]), *parameters]
        faults = total(~check.holds for check in self.step.checks)
        self._roots = [self.step.reward, self.step.ends, faults, *self.step.states]
        self._plain = Tape(self._roots, self._inputs)
        self._start = Tape([problem.terminal, problem.valid_start], exprs(problem.states))

    @classmethod
    def repairing(cls, problem: Problem) -> Simulator:
        """A simulator of plans that first moves each action inside its bounds."""
        from cgpo_framework.policy.preconditions import legalise  # see pyproject.toml

        return cls(problem, legalise(problem, exprs(problem.actions)))

    @cached_property
    def one_step(self) -> Simulator:
        """The same, for episodes of a single step from any state."""
        found = copy.copy(self)
        found.problem = attrs.evolve(self.problem, horizon=1)
        return found

    @property
    def cost(self) -> int:
        """The number of array operations in an episode."""
        return (len(self._plain) + 4) * self.problem.horizon

    def seconds(self, episodes: int) -> float:
        """Roughly what a batch takes, by counting. Unlike the clock, it is the same each time."""
        return self.cost * (_PER_CALL + _PER_EPISODE * episodes)

    @cached_property
    def _recording(self) -> Tape:
        extra = [*self.step.actions, *self.step.noise_values, *(~c.holds for c in self.step.checks)]
        return Tape([*self._roots, *extra], self._inputs)

    def valid_start(self, start: Array) -> Array:
        """Which points of the start box are in the start set."""
        return np.broadcast_to(self._start(_columns(start))[1], start.shape[:-1]) != 0

    def run(
        self,
        start: Array,
        noise: Array,
        plan: Array = None,
        weights: Array = None,
        record: bool = False,
    ) -> Episodes:
        """Simulate the batch."""
        problem, count = self.problem, len(self.problem.states)
        shapes = [start.shape[:-1], noise.shape[:-2]]
        shapes += [] if plan is None else [plan.shape[:-2]]
        shapes += [] if weights is None else [weights.shape[:-1]]
        shape = np.broadcast_shapes(*shapes)
        tape = self._recording if record else self._plain
        state, fixed = _columns(start), [] if weights is None else _columns(weights)
        can_end = problem.terminal is not FALSE
        alive = np.logical_not(self._start(state)[0]) if can_end else True
        returns, faults, history = np.zeros(shape), np.zeros(shape), []
        first = state
        with np.errstate(all="ignore"):
            for time in range(problem.horizon):
                chosen = (
                    [None] * len(problem.actions) if plan is None else _columns(plan[..., time, :])
                )
                reward, ends, failed, *rest = tape(
                    [*state, *_columns(noise[..., time, :]), *chosen, *fixed]
                )
                reward = reward * problem.discount**time
                if can_end:
                    reward, failed = np.where(alive, reward, 0.0), np.where(alive, failed, 0.0)
                returns += reward
                if self.step.checks:
                    faults += failed
                # A Boolean next value of a numeric state must not meet Boolean arithmetic.
                state = [
                    value * 1.0 if new.kind is bool else value
                    for value, new in zip(rest, self.step.states, strict=False)
                ]
                if record:
                    history.append([reward, alive, *rest])
                if can_end:
                    alive = alive & np.logical_not(ends)
        faults += ~np.isfinite(returns)
        if not record:
            return Episodes(returns, faults)
        table = np.stack([_stack(row, shape) for row in history], axis=-2)
        cuts = np.cumsum([1, 1, count, len(problem.actions), len(problem.draws)])
        rewards, live, states, actions, values, broken = np.split(table, cuts, axis=-1)
        states = np.concatenate([_stack(first, shape)[..., None, :], states], axis=-2)
        return Episodes(
            returns,
            faults,
            states,
            actions,
            values,
            rewards[..., 0],
            live[..., 0] > 0,
            broken * live > 0,
        )


def _columns(array: Array) -> list[Array]:
    return list(np.ascontiguousarray(np.moveaxis(array, -1, 0), dtype=float))


def _stack(columns: Sequence[Array], shape: tuple[int, ...]) -> Array:
    table = np.empty((*shape, len(columns)))
    for index, column in enumerate(columns):
        table[..., index] = column
    return table
