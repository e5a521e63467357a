"""Algorithm 1 of the paper: one outer and one inner program per iteration."""

from collections.abc import Iterator

from cgpo_framework import InputError, Policy
from cgpo_framework.plugin import Search, SearchStrategy
from cgpo_plugins.search.adversaries.refutation import Refuter, Target


class Paper(SearchStrategy):
    shortcuts, objectives = False, ("regret", "worst", "mean", "statistic")

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        if search.objective.kind not in ("regret", "worst"):
            raise InputError(
                "--method paper adds one worst scenario at a time, and no such scenario tells the "
                f"{search.objective.noun}. Use --method auto, or --objective regret or worst."
            )

    def iterations(self) -> Iterator[str]:
        search = self.search
        while True:
            known = search.pool.arrays[2].tolist(), search.faults
            weights = search.solve_outer(seconds=search.clock.remaining / 2)
            if weights is not None and not search.closed:
                search.propose(weights)
                search.certify(search.clock.remaining / 2)
            if search.closed and search.best is not None:
                self.refute(search.best.policy)
            yield "outer and inner programs"
            if known == (search.pool.arrays[2].tolist(), search.faults):
                return  # no new constraint, so the outer program would answer as before

    def refute(self, policy: Policy) -> None:
        """Simulation plays no part in the method. It only checks the solver's last word."""
        refuter = self.search.shared(Refuter)
        refuter.arena.pull()
        refuter.attack(Target(self.search.fast(policy.simulator)), whole=True)
        refuter.arena.publish()
