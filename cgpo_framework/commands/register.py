"""`register`: a plugin from a script, with no packaging."""

from collections.abc import Mapping
from typing import Any

from cgpo_framework.errors import InputError, unknown
from cgpo_framework.hookspecs import hookimpl
from cgpo_framework.registry import KINDS, registry


def register(plugin: object = None, name: str | None = None, **things: Mapping[str, Any]) -> str:
    """Add a plugin to this process, with no packaging; return the name to `unregister` it by.

    Give a module or an object with hooks, or the contributions themselves by kind, as in
    `register(policy={"mine": function})`. Registering a name again replaces the plugin.
    """
    if (plugin is None) == (not things):
        raise InputError("Give register() either a plugin or contributions such as policy={...}.")
    if things:
        for kind in things:
            if kind not in KINDS:
                raise unknown("kind of plugin", kind, KINDS)
        hooks = {KINDS[kind].hook: _hook(named) for kind, named in things.items()}
        plugin = type("Contributions", (), hooks)()
        name = name or "-".join(str(each) for named in things.values() for each in named)
    if isinstance(plugin, type):
        plugin = plugin()
    name = name or getattr(plugin, "__name__", None) or type(plugin).__name__
    registry().register(plugin, name)
    return name


def _hook(named: Mapping[str, Any]) -> Any:
    return hookimpl(lambda self: named)
