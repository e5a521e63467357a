"""Where every reward is a whole number, so is every cost, and a bound can be rounded down."""

import math
from collections.abc import Iterator

from cgpo_framework.plugin import TOLERANCE, Claim, Finding, Task


class WholeCosts(Task):
    """It proves nothing from scratch, and tightens what any other task has proven."""

    needs = ("legality",)

    def _rounded(self) -> Claim | None:
        problem = self.search.problem
        if problem.reward.kind is float or problem.discount != 1:
            return None
        for known in self.search.claims("loss", self.policy)[:1]:
            whole = math.floor(known.bound + TOLERANCE * (1 + abs(known.bound)))
            if whole < known.bound:
                how = f"{known.how}, rounded down to a whole number"
                return Claim("loss", whole, self.policy, by=known.by, how=how)
        return None

    def next_seconds(self) -> float | None:
        return None if self._rounded() is None else 0.001

    def run(self, seconds: float) -> Iterator[Finding]:
        yield self._rounded()
