"""`plugins`: what is installed."""

from cgpo_framework.registry import PluginInfo, registry


def plugins() -> list[PluginInfo]:
    """Every installed or registered plugin, with its contributions or the reason it failed."""
    return registry().infos()
