"""The two methods: propose and refute by simulation, and the paper's Algorithm 1."""

from cgpo_framework import hookimpl
from cgpo_framework.plugin import SearchStrategy
from cgpo_plugins.search.auto import Auto
from cgpo_plugins.search.paper import Paper


@hookimpl
def cgpo_search_strategies() -> dict[str, type[SearchStrategy]]:
    return {"auto": Auto, "paper": Paper}
