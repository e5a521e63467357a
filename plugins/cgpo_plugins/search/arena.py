"""The scenarios that the search works with, judged by the fast simulator alone.

The run's pool replays all that it is given, which on a large problem takes longer than a round
of the search. So scenarios gather here, and go to the pool together when a proof needs them.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from cgpo_framework.plugin import Array, Certificate, FastSimulator, Search, snap
from cgpo_plugins.search.fitness import ILLEGAL, ROUNDING, Cases, Evaluator, above
from cgpo_plugins.search.requirements import with_requirements

#: The goal of a scenario that has no legal plan yet.
NO_PLAN = -ILLEGAL / 1e60
#: Scenarios that hold so many operations cost no more than making the policies to try in them.
_OPERATIONS, _SCENARIOS = 3e5, (24, 160)
#: Up to so many nodes in an episode, a solver finds a good plan at once, within so many branches.
_SMALL, _PLAN_NODES = 3_000, 30
#: A figure that is higher by this share is news.
_NEWS = 1e-3
#: States to keep of those that a policy visits.
_MOST_STATES = 512


class Arena:
    """Scenarios with their best plans. Positions never change."""

    def __init__(self, search: Search) -> None:
        self.search, self.problem, self.pool = search, search.problem, search.pool
        self.plans: list[Array] = []
        self._rows: list[tuple[Array, Array, float]] = []
        self._places: dict[bytes, int] = {}
        self._cases: Cases | None = None
        self._unpublished: dict[int, None] = {}
        #: Each scenario's position in the pool, and the pool's scenarios as they were last seen.
        self.in_pool: dict[int, int] = {}
        self._seen: list[object] = []
        #: Goes up with every change, for those who keep figures that depend on the scenarios.
        self.version = 0
        self.pull()

    @cached_property
    def planner(self) -> FastSimulator:
        """Runs plans, after moving their actions inside the preconditions."""
        restricted = self.problem.restricts_actions
        return self.search.fast(self.pool.repairer if restricted else self.pool.planner)

    @cached_property
    def simulator(self) -> FastSimulator:
        """Runs the class."""
        return self.search.fast(self.search.template.simulator)

    @cached_property
    def evaluator(self) -> Evaluator:
        """The same for comparing policies, which also counts the requirements."""
        return with_requirements(self.search, self.simulator)

    @cached_property
    def idle(self) -> Array:
        """The plan that does nothing."""
        return np.tile([each.rest for each in self.problem.actions], (self.problem.horizon, 1))

    @property
    def cases(self) -> Cases:
        """All the scenarios. A cost is a regret against 0."""
        if self._cases is None:
            start, noise, goals = map(np.array, zip(*self._rows, strict=True))
            self._cases = Cases(
                start, noise, goals if self.pool.needs_plans else np.zeros(len(goals))
            )
        return self._cases

    @property
    def is_small(self) -> bool:
        """Whether solvers are quick on whole episodes."""
        return self.problem.size * self.problem.horizon <= _SMALL

    def solve_plans(self, places: Iterable[int]) -> None:
        """Ask a solver for the best plans in some scenarios, if it is quick about that."""
        for place in places if self.is_small and self.pool.needs_plans else ():
            self.publish()
            if place in self.in_pool:
                self.search.improve_plan(self.in_pool[place], _PLAN_NODES)
        self.pull()

    @property
    def room(self) -> int:
        """How many scenarios a generation of policies can be tried in at little cost."""
        return int(np.clip(_OPERATIONS / self.search.template.simulator.cost, *_SCENARIOS))

    def add(self, start: Array, noise: Array, plans: Array) -> list[int]:
        """Keep a row of scenarios, or better plans for them; return their positions."""
        plans = snap(self.problem.actions, np.nan_to_num(plans))
        start, noise = self.pool.inside(start, noise)
        goals = np.full(len(start), NO_PLAN)
        if self.pool.needs_plans:
            run = self.planner.run(start, noise, plans)
            goals = np.where(run.faults > 0, NO_PLAN, run.returns)
        return [self._keep(*row, True) for row in zip(start, noise, plans, goals, strict=True)]

    def learn_plans(self, places: Array, weights: Array) -> None:
        """A policy's own actions are a plan, so try these policies' in these scenarios."""
        if len(places) and self.pool.needs_plans:
            cases = self.cases[places]
            run = self.simulator.run(cases.start, cases.noise, weights=weights, record=True)
            self.add(cases.start, cases.noise, run.actions)

    def publish(self) -> None:
        """Give the pool all that is new."""
        for planned in (True, False):
            places = [i for i in self._unpublished if (self._rows[i][2] > NO_PLAN) == planned]
            if places:
                cases, plans = self.cases[places], np.array([self.plans[i] for i in places])
                self.pool.add_all(cases.start, cases.noise, plans if planned else None)
        self._unpublished = {}
        self.pull()

    def report_on(self, known: Certificate) -> None:
        """Publish, if a policy of the run does clearly worse here than its witness says."""
        if self._unpublished and known.weights is not None:
            loss = self.cases.losses(self.simulator, known.weights[None]).max()
            if not known.violation and loss > above(known.witnessed_regret, _NEWS) + ROUNDING:
                self.publish()

    def pull(self) -> None:
        """Take over the scenarios and plans that the pool has from provers and solvers."""
        self._seen += [None] * (len(self.pool) - len(self._seen))
        for index, each in enumerate(self.pool):
            if self._seen[index] is not each:
                self._seen[index], plan = each, self.idle if each.plan is None else each.plan
                goal = max(each.plan_return, NO_PLAN)
                self.in_pool[self._keep(each.start, each.noise, plan, goal, False)] = index

    def visited(self, weights: Array, usual: Cases, rng: np.random.Generator) -> Array:
        """Some states that a policy passes through, and some that the latest plans do."""
        recent = self.cases[-4:]
        both = recent + usual[:4]
        runs = [self.simulator.run(both.start, both.noise, weights=weights, record=True)]
        if self.pool.needs_plans:
            plans = np.array(self.plans[-4:])
            runs.append(self.planner.run(recent.start, recent.noise, plans, record=True))
        states = np.concatenate([both.start, *(run.states[:, :-1][run.alive] for run in runs)])
        states = states[(np.abs(states) < 1e50).all(axis=1)]
        return states[rng.permutation(len(states))[:_MOST_STATES]]

    def _keep(self, start: Array, noise: Array, plan: Array, goal: float, is_news: bool) -> int:
        index = self._places.setdefault(
            (start + 0.0).tobytes() + (noise + 0.0).tobytes(), len(self.plans)
        )
        if index == len(self.plans):
            self._rows.append((start.copy(), noise.copy(), -np.inf))
            self.plans.append(plan)
        if goal > self._rows[index][2]:
            self._rows[index], self.plans[index] = (*self._rows[index][:2], goal), plan.copy()
            self._cases, self.version = None, self.version + 1
            if is_news:
                self._unpublished[index] = None
        return index
