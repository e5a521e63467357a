"""Search to find, solve to prove.

Simulation proposes policies and refutes them. Only a policy that survives is certified, and
only then is the class's lower bound worked on, with an effort that doubles each round.
"""

import math
from collections.abc import Callable, Generator, Iterator
from functools import cached_property, partial

import numpy as np

from cgpo_framework import Policy, SolverError
from cgpo_framework.plugin import Array, Search, SearchStrategy, allowed_gap
from cgpo_plugins.search.anchors import Anchors
from cgpo_plugins.search.proposal import Proposer
from cgpo_plugins.search.refutation import Refuter
from cgpo_plugins.search.tidying import Tidier

_PLAN_NODES = 30
_MOST_EFFORT = 2**12
_MOST_EFFORT_WITHOUT_A_LEGAL_POLICY = 32


class Auto(SearchStrategy):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.refuter = Refuter(search)
        self.weights: Array = None
        #: The weights that a full certification was spent on.
        self.certified: list[Array] = []
        #: Whether a prover settles each policy exactly, which beats any refutation by simulation.
        self.exact = False
        #: Scenarios whose plan is assumed, for the search alone, to reach the ceiling.
        self.assumed: set[int] = set()
        self.ceiling_hits = 0
        #: Shares of the time limit at which to certify what there is, survivor or not.
        self.checkpoints = [0.88, 0.6, 0.25]

    @cached_property
    def anchors(self) -> Anchors:
        return Anchors(self.search.template)

    @cached_property
    def proposer(self) -> Proposer:
        return Proposer(self.search, self.anchors)

    def iterations(self) -> Iterator[str]:
        search = self.search
        assert search.candidate is not None
        self.weights = search.candidate[1]
        search.certify(quick=True)
        self.exact = search.has_exact_prover
        if not self.exact:
            self.refute(search.candidate[0])
        yield "first bound"
        stages = sorted({each.stage for each in search.template.parameters})
        for stage in stages[:-1]:  # a simpler class first: it is searched faster, and reads better
            yield from self._converge(stage, rounds=3)
        yield from self._converge()
        effort = 1
        while effort <= (
            _MOST_EFFORT if self._bar() < math.inf else _MOST_EFFORT_WITHOUT_A_LEGAL_POLICY
        ):
            if self._value(self.weights) < self._target():
                yield from self._certify()
                yield from self._converge()
            elif search.lower_bound >= self._target():
                return  # the class is settled, and only the upper bound is loose
            elif not (yield from self._prove(effort)):
                yield from self._converge(effort=effort, afresh=True)
                effort *= 2

    def refute(self, policy: Policy) -> None:
        search, pool = self.search, self.search.pool
        before = pool.worst(policy)[1]
        if before == math.inf:
            return
        for index in self.refuter.worst_returns(policy):
            self._plan(index)
        if self._regrets(policy).max() <= before * 1.01 + 1e-4:
            worst = self.refuter.worst_regret(policy)
            if worst is not None:
                self._plan(worst)
        search.clock.check()

    def _plan(self, index: int) -> None:
        """Give a scenario a good plan. If plans keep reaching the ceiling, assume that it does."""
        search = self.search
        if self.ceiling_hits >= 2 and search.has_class:
            self.assumed.add(index)
            return
        if search.pool[index].plan_return < search.plan_ceiling and not search.plan_is_settled(
            index
        ):
            self.refuter.better_plan(index)
            search.improve_plan(index, _PLAN_NODES)
        reached = search.pool[index].plan_return >= search.plan_ceiling - 1e-6
        self.ceiling_hits += 1 if reached else -(10**9)

    def _goals(self) -> Array:
        goals = self.search.pool.arrays[2].copy()
        goals[list(self.assumed)] = self.search.plan_ceiling
        return goals

    def _regrets(self, policy: Policy) -> Array:
        run = policy.simulator.run(*self.search.pool.arrays[:2])
        with np.errstate(invalid="ignore"):
            return np.where(run.faults > 0, math.inf, self._goals() - run.returns)

    def _settle_assumptions(self) -> None:
        """Proofs need real plans."""
        pending, self.assumed, self.ceiling_hits = sorted(self.assumed), set(), -(10**9)
        for index in pending:
            self.search.improve_plan(index, _PLAN_NODES)

    def _value(self, weights: Array) -> float:
        return float(self._regrets(self.search.template.policy(weights)).max(initial=0.0))

    def _bar(self) -> float:
        """The least regret seen among the policies that are certified, or were tried for it."""
        values = (
            self.search.regrets(np.array(self.certified)).max(axis=1, initial=0.0)
            if self.certified
            else []
        )
        return float(min([*values, self.search.upper_bound]))

    def _target(self) -> float:
        bar = self._bar()
        return (
            bar
            if bar == math.inf
            else min(self.search.target, bar - 0.6 * allowed_gap(bar, self.search.options.gap))
        )

    def _enough(self) -> float:
        lower = self.search.lower_bound
        return lower + 0.2 * allowed_gap(lower, self.search.options.gap)

    def _converge(
        self, stage: float = math.inf, rounds: int = 10**9, effort: int = 1, afresh: bool = False
    ) -> Iterator[str]:
        """Propose and refute until a policy survives."""
        search = self.search
        for _ in range(rounds):
            found = self.proposer.improve(
                self.weights, self._goals(), stage, effort, self._enough(), afresh
            )
            self.weights, effort, afresh = found, 1, False
            value = self._value(found)
            if value >= self._target() and stage == math.inf and value < math.inf:
                return
            if self.exact or value <= self._enough():
                self._tidy(value)
            survived = self._survives(value)
            yield "simulation"
            if (
                self.checkpoints
                and search.clock.elapsed > self.checkpoints[-1] * search.clock.limit
            ):
                self.checkpoints.pop()
                yield from self._certify(force=True)
            if survived or value == math.inf:
                return

    def _tidy(self, value: float) -> None:
        if value < math.inf:
            allowed = max(
                self._enough(), value + 0.05 * allowed_gap(value, self.search.options.gap)
            )
            self.weights = Tidier(
                self.search, self.anchors, self.weights, self._goals(), allowed
            ).run()

    def _survives(self, value: float) -> bool:
        search = self.search
        policy = search.propose(self.weights)
        if self.exact:
            search.certify(quick=True)
        else:
            self.refute(policy)
        return bool(
            self._regrets(policy).max() <= value + 0.3 * allowed_gap(value, search.options.gap)
        )

    def _certify(self, force: bool = False) -> Iterator[str]:
        search = self.search
        value = self._value(self.weights)
        if value >= self._target():
            return
        untidied = self.weights
        self._tidy(value)
        if not force and not self._survives(value):
            yield "simulation"
            return
        search.propose(self.weights)
        self.certified.append(self.weights)
        if force:  # tidying gives away all but the worst case, and the search is not done
            self.weights = untidied
        try:
            share = 0.4 if force else 0.9 if value <= self._enough() else 0.6
            search.certify(share * search.clock.remaining)
        except SolverError as error:
            if not search.solver_is_automatic:
                raise
            search.note(str(error))
        yield "certification"

    def _prove(self, effort: int) -> Generator[str, None, bool]:
        """Raise the lower bound. Return whether a better policy turned up instead."""
        search = self.search
        if self.assumed:
            self._settle_assumptions()
        for name, attempt in self._attempts(effort):
            found, before = None, search.lower_bound
            with search.guarded(f"prover {name}"):
                found = attempt()
            if found is not None and self._value(found) < self._target():
                self.weights = found
                yield from self._converge()
                return True
            if search.lower_bound > before:
                yield name
            if search.lower_bound >= self._target():
                return True
            search.clock.check()
        return False

    def _attempts(self, effort: int) -> Iterator[tuple[str, Callable[[], Array | None]]]:
        for name, prover in self.search.provers.items():
            yield name, partial(prover.bound_class, self._target(), effort)
        if effort.bit_length() % 2 and (
            effort >= 16 or (effort >= 4 and not self.exact) or not self.search.provers
        ):
            yield "outer program", partial(self._outer, effort)

    def _outer(self, effort: int) -> Array | None:
        """The outer program on the scenarios that bind, which is still a lower bound."""
        search = self.search
        regrets = search.regrets(np.array([self.weights, *self.certified[-3:]]))
        ranks = np.argsort(np.argsort(-regrets, axis=1, kind="stable"), axis=1)
        binding = np.argsort((ranks.min(axis=0) + ranks[0]), kind="stable")[
            : 2 * effort.bit_length()
        ]
        try:
            return search.solve_outer(binding.tolist(), search.clock.remaining / 6, 25 * effort)
        except SolverError:
            return None
