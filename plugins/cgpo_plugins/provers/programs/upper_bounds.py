"""Bounds on one policy from its whole episode."""

from collections.abc import Iterator

import numpy as np

from cgpo_framework.plugin import QUICK, Claim, EpisodePrograms, Finding, RestartedTask, Scenario

#: So many sampled episodes cost hardly more than one.
_SAMPLES = 64
#: Past so many steps, legality is quicker to prove a step at a time, however small the steps are.
_FEW_STEPS = 8


class RandomScenarios(RestartedTask):
    """A first look for a violation. It is nearly free, and does not rest on a solver."""

    gives, is_plain = "scenarios", True

    def first_seconds(self) -> float | None:
        may_violate = self.policy.simulator.step.checks and not self.search.problem.has_one_scenario
        return (
            QUICK / 4 if may_violate and not self.search.claims("legality", self.policy) else None
        )

    def attempt(self, seconds: float) -> Iterator[Finding]:
        pool = self.search.pool
        start, noise = pool.sample(self.search.rng, _SAMPLES)
        broken = self.policy.simulator.run(start, noise).faults > 0
        for index in np.flatnonzero(broken & pool.is_valid(start, noise))[:1]:
            yield Scenario(start[index], noise[index])


class Replay(RestartedTask):
    """Where there is only one scenario, simulating it is a proof."""

    def first_seconds(self) -> float | None:
        return QUICK / 20 if self.search.problem.has_one_scenario else None

    def attempt(self, seconds: float) -> Iterator[Finding]:
        loss, how = (
            -float(self.search.pool.returns(self.policy)[0]),
            "a replay of the only scenario",
        )
        if not np.isnan(loss):
            yield Claim("legality", policy=self.policy, how=how)
            yield Claim("loss", loss, self.policy, how=how, final=True)


class _OnEpisode(RestartedTask):
    @property
    def programs(self) -> EpisodePrograms:
        return self.search.programs(self.policy)

    def first_seconds(self) -> float | None:
        return self.programs.expected_seconds

    def attempt(self, seconds: float) -> Iterator[Finding]:
        if not self.programs.may_overflow:
            yield from self.prove()
        elif self.search.certificate(self.policy).upper_bound == np.inf:
            self.search.note(
                "An exponential may overflow, so no bound was proven. Clip its argument."
            )

    def prove(self) -> Iterator[None]:
        raise NotImplementedError


class Propagation(_OnEpisode):
    """Interval and affine arithmetic through the unrolled episode."""

    def first_seconds(self) -> float | None:
        expected = self.programs.expected_seconds
        return 0.9 * QUICK if self.programs.is_small else expected and 0.9 * expected

    def prove(self) -> Iterator[None]:
        self.programs.propagate(with_plans=self.search.has_class or self.search.pool.needs_plans)
        yield


class ViolationProgram(_OnEpisode):
    """A solver looks for the deepest violation, and so finds one or rules all out."""

    is_plain = True

    def next_seconds(self) -> float | None:
        return None if self.search.claims("legality", self.policy) else super().next_seconds()

    def first_seconds(self) -> float | None:
        expected = self.programs.expected_seconds
        return expected and expected * (1 if self.search.problem.horizon <= _FEW_STEPS else 2)

    def prove(self) -> Iterator[None]:
        self.programs.solve_violations()
        yield


class InnerProgram(_OnEpisode):
    """The paper's inner program: a solver finds the start, noise and plan with the most loss."""

    needs, is_plain = ("legality",), True

    def prove(self) -> Iterator[None]:
        return self.programs.solve_worst_case()
