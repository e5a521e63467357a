"""The method old-search: the outer program on the latest scenarios only, then a certification."""

from cgpo_framework import hookimpl
from cgpo_framework.plugin import SearchStrategy


class Recent(SearchStrategy):
    def iterations(self):
        search = self.search
        for _ in range(50):
            weights = search.solve_outer(range(len(search.pool))[-10:])
            if weights is None:
                return
            search.propose(weights)
            search.certify()
            yield "old-search"


@hookimpl
def cgpo_search_strategies():
    return {"old-search": Recent}
