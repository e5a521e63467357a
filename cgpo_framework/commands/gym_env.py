"""`gym_env`: a problem as a Gymnasium environment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Unpack

import gymnasium
import numpy as np
from gymnasium import spaces

from cgpo_framework.commands.shared.loading import (
    ProblemArguments,
    ProblemLike,
    check_arguments,
    load_problem,
)
from cgpo_framework.engine.returns import ending_at_invariants
from cgpo_framework.errors import InputError, unknown
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.variables import Variable, exprs
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.sampling import draw_episodes
from cgpo_framework.model.simulator import Simulator
from cgpo_framework.model.timeline import with_clock
from cgpo_framework.results.result import Result

#: Whole numbers are kept within this, so that they fit their type.
_LARGEST = 2**62


def gym_env(
    problem: ProblemLike | Result, **arguments: Unpack[ProblemArguments]
) -> gymnasium.Env[dict[str, Any], dict[str, Any]]:
    """The problem under the noise that `simulate` draws. See docs/api.md."""
    check_arguments(arguments, ProblemArguments)
    source = problem.problem if isinstance(problem, Result) else problem
    return Environment(with_clock(load_problem(source, arguments)))


def _space(variable: Variable, low: float = -math.inf, high: float = math.inf) -> spaces.Space[Any]:
    if variable.values or variable.kind is bool:
        return spaces.Discrete(len(variable.values) or 2)
    if variable.kind is float:
        return spaces.Box(low, high, (), np.float64)
    if high - low < _LARGEST:
        return spaces.Discrete(int(high - low) + 1, start=int(low))
    return spaces.Box(max(low, -_LARGEST), min(high, _LARGEST), (), np.int64)


class Environment(gymnasium.Env[dict[str, Any], dict[str, Any]]):
    """Observations and actions are dictionaries by name, as a `Policy` takes and gives them."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.discount = problem, problem.discount
        self.observation_space = spaces.Dict({x.name: _space(x) for x in problem.readable})
        self.action_space = spaces.Dict({x.name: _space(x, *x.declared) for x in problem.actions})
        self._simulator = Simulator(ending_at_invariants(problem), exprs(problem.actions))
        step, states = self._simulator.step, exprs(problem.states)
        roots = [step.reward, step.ends, *step.states, *(each.holds for each in step.checks)]
        self._step = Tape(roots, [*states, *exprs([*problem.draws, *problem.actions])])
        self._read = Tape([problem.terminal, *problem.observed(exprs(problem.readable))], states)
        self._state: Array = None
        self._noise: Array = ()
        self._time, self._is_over = 0, True

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        super().reset(seed=seed)
        start, noise = next(draw_episodes(self._simulator, self.np_random, 1))
        self._state, self._noise, self._time = start[0], noise[0], 0
        self._is_over = bool(self._read(list(self._state))[0])
        return self._observation(), {}

    def step(
        self, action: dict[str, Any]
    ) -> tuple[dict[str, Any], float, bool, bool, dict[str, Any]]:
        """A broken invariant or an undefined value ends the episode. `info` names what broke."""
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        chosen, count = self._chosen(action), len(self._state)
        if self._is_over or self._time == len(self._noise):
            return self._observation(), 0.0, self._is_over, not self._is_over, {"violations": []}
        reward, ends, *rest = self._step([*self._state, *self._noise[self._time], *chosen])
        after, checks = np.array(rest[:count], float), self._simulator.step.checks
        broken = [x.label for x, holds in zip(checks, rest[count:], strict=True) if not holds]
        is_defined = bool(np.isfinite([reward, *after]).all())
        self._state, self._time = after if is_defined else self._state, self._time + 1
        # A horizon is a part of the problem, and the step is observed, so that is a true end too.
        is_last = self._time == len(self._noise) and not self.problem.is_endless
        self._is_over = bool(ends) or not is_defined or is_last
        reward = float(reward) * self.problem.reward_divisor if is_defined else 0.0
        is_cut = self._time == len(self._noise) and not self._is_over
        return self._observation(), reward, self._is_over, is_cut, {"violations": broken}

    def _chosen(self, action: Mapping[str, Any]) -> list[float]:
        """An action that is left out takes its default."""
        if not isinstance(action, Mapping):
            names = ", ".join(each.name for each in self.problem.actions)
            raise InputError(f"Give the action as a dictionary with the keys {names}.")
        named = {name: each for each in self.problem.actions for name in each.spellings}
        for name in action.keys() - named.keys():
            raise unknown("action", str(name), [each.name for each in self.problem.actions])
        given = {named[name]: np.asarray(value).item() for name, value in action.items()}
        return [x.encode(given[x]) if x in given else x.rest for x in self.problem.actions]

    def _observation(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for each, value in zip(
            self.problem.readable, self._read(list(self._state))[1:], strict=True
        ):
            if each.kind is float:
                found[each.name] = np.array(value, np.float64)
            else:
                whole = np.int64(np.clip(np.nan_to_num(value * 1.0), -_LARGEST, _LARGEST))
                found[each.name] = whole if each.values or each.kind is bool else np.array(whole)
        return found
