"""Algorithm 1 of the paper: one outer and one inner program per iteration."""

from collections.abc import Iterator

from cgpo_framework.plugin import SearchStrategy


class Paper(SearchStrategy):
    shortcuts = False

    def iterations(self) -> Iterator[str]:
        search = self.search
        while True:
            weights = search.solve_outer(seconds=search.clock.remaining / 2)
            if weights is None or search.closed:
                yield "outer program"
                return
            known = len(search.pool), search.pool.arrays[2].tolist()
            search.propose(weights)
            search.certify(search.clock.remaining / 2)
            yield "outer and inner programs"
            if known == (len(search.pool), search.pool.arrays[2].tolist()):
                return  # no new constraint, so the outer program would answer as before
