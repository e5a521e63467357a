"""Bounding plan and policy apart: two small programs in place of the inner one.

The sum of the two bounds is tight only if the scenario where the plan earns most can also be the
one where the policy earns least, so it is tried where the scenarios so far suggest that.
"""

from collections.abc import Iterator

import numpy as np

from cgpo_framework import Policy
from cgpo_framework.plugin import EpisodePrograms, Prover, allowed_gap

#: The sum may be this share of the allowed gap above the witness, as a certified bound may.
_SHARE_OF_GAP = 0.25
#: Past so many nodes the inner program stays far from its witness, so this share more will do.
_LARGE, _NEAR_IF_LARGE = 5_000, 0.5
#: The plans' program is mostly the easier of the two, so it gets this share of a slice.
_FOR_PLANS = 0.25


class Separation(Prover):
    name = "separation"
    priority = -5

    def choose_programs(self, programs: EpisodePrograms) -> Iterator[None]:
        pool, alone = self.search.pool, self.search.problem.has_one_scenario
        worst = pool.worst(programs.policy)[0]
        programs.solve_plan(worst, programs.seconds if alone else None)
        yield
        if alone or (regret := self._regret_if_tight(programs.policy)) is None:
            return
        richest = int(np.argmax(pool.arrays[2]))
        programs.solve_plans(_FOR_PLANS * programs.seconds)
        index = programs.solve_loss(programs.seconds, regret)
        if index is not None:
            pool.add(pool[index].start, pool[index].noise, pool[richest].plan)
            yield
            programs.solve_plan(index)
        yield

    def _regret_if_tight(self, policy: Policy) -> float | None:
        """The pool's worst regret, if its best plan and its worst return add up to that."""
        regrets, plan_returns = self.search.pool.regrets(policy), self.search.pool.arrays[2]
        known = np.isfinite(regrets)
        if not known.any():
            return None
        regret = float(regrets[known].max())
        apart = plan_returns.max() + (regrets[known] - plan_returns[known]).max()
        gap = self.search.options.gap
        allowed = _SHARE_OF_GAP * (allowed_gap(0.0, gap) + gap * regret)
        if self.search.problem.size * self.search.problem.horizon > _LARGE:
            allowed += _NEAR_IF_LARGE * regret
        return regret if apart <= regret + allowed else None
