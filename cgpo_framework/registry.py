"""Finding plugins and what they contribute. A bad plugin harms only itself."""

from __future__ import annotations

import contextlib
import inspect
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, lru_cache, partial
from typing import Any

import attrs
import importlib_metadata
import pluggy

from cgpo_framework import extensions, hookspecs
from cgpo_framework.errors import CgpoError, InputError, cure_for, describe, unknown

DISABLE_VARIABLE = "CGPO_DISABLE_PLUGINS"
_OURS = "cgpo-framework"


@attrs.frozen
class _Kind:
    hook: str
    noun: str
    expected: str = "a function"
    fits: Callable[[Any], bool] = callable


def _instances(hook: str, noun: str, base: type) -> _Kind:
    return _Kind(
        hook, noun, f"an instance of {base.__name__}", lambda thing: isinstance(thing, base)
    )


def _subclasses(hook: str, noun: str, base: type) -> _Kind:
    return _Kind(
        hook,
        noun,
        f"a subclass of {base.__name__}",
        lambda t: isinstance(t, type) and issubclass(t, base),
    )


def _is_policy_class(thing: Any) -> bool:
    return (
        bool(re.compile(thing.pattern))
        if isinstance(thing, extensions.PolicyFamily)
        else callable(thing)
    )


KINDS = {
    "domain": _Kind("cgpo_domains", "domain"),
    "policy": _Kind(
        "cgpo_policy_classes", "policy class", "a function or a PolicyFamily", _is_policy_class
    ),
    "noise": _Kind("cgpo_noise_providers", "noise provider"),
    "objective": _Kind("cgpo_objectives", "objective", "a subclass of Objective, or a function"),
    "solver": _instances("cgpo_solvers", "solver", extensions.SolverBackend),
    "termination": _Kind("cgpo_termination_rules", "termination rule"),
    "bounder": _instances("cgpo_bounders", "bounder", extensions.Bounder),
    "simulator": _instances("cgpo_simulators", "simulator", extensions.SimulatorBackend),
    "task": _subclasses("cgpo_tasks", "task", extensions.Task),
    "prover": _subclasses("cgpo_provers", "prover", extensions.Prover),
    "search": _subclasses("cgpo_search_strategies", "method", extensions.SearchStrategy),
    "shapes": _subclasses("cgpo_shape_searches", "search over shapes", extensions.ShapeSearch),
    "observer": _Kind("cgpo_observers", "observer"),
    "format": _instances("cgpo_problem_formats", "problem format", extensions.ProblemFormat),
    "function": _Kind("cgpo_function_formats", "function format"),
    "exporter": _Kind("cgpo_exporters", "export format"),
    "reporter": _instances("cgpo_reporters", "reporter", extensions.Reporter),
}


@attrs.frozen
class PluginInfo:
    """A plugin as `cgpo plugins` lists it. `status` is "ok", "disabled" or "failed"."""

    name: str
    distribution: str | None = None
    version: str | None = None
    status: str = "ok"
    reason: str | None = None
    contributions: dict[str, list[str]] = attrs.field(factory=dict)


@attrs.frozen(eq=False)
class _Plugin:
    info: PluginInfo
    things: dict[str, dict[str, Any]] = attrs.field(factory=dict)


class Registry:
    """The installed and the registered plugins."""

    def __init__(self) -> None:
        self._installed: dict[tuple[str, str, str], _Plugin] = {}
        self._registered: dict[str, _Plugin] = {}
        found, self._unreadable = _entry_points()
        self.entry_points = sorted(
            found, key=lambda e: (_distribution(e)[0] != _OURS, e.name, e.value)
        )
        self._active: tuple[str, list[_Plugin]] | None = None
        self._recorders: list[dict[str, PluginInfo]] = []

    def _plugins(self) -> list[_Plugin]:
        setting = os.environ.get(DISABLE_VARIABLE, "")
        if self._active is None or self._active[0] != setting:
            disabled = {_normal(name) for name in setting.split(",")}
            found = []
            for entry in self.entry_points:
                info = PluginInfo(entry.name, *_distribution(entry))
                if disabled & {_normal(entry.name), _normal(info.distribution or entry.name)}:
                    found.append(
                        _Plugin(
                            attrs.evolve(info, status="disabled", reason="disabled by the user")
                        )
                    )
                    continue
                key = entry.name, entry.value, info.distribution or ""
                if key not in self._installed:
                    self._installed[key] = _load(info, entry.load)
                found.append(self._installed[key])
            found += [
                plugin for name, plugin in self._registered.items() if _normal(name) not in disabled
            ]
            self._active = setting, [*found, *self._unreadable]
        return self._active[1]

    def infos(self) -> list[PluginInfo]:
        """Every plugin, working or not. One that shares a name with another says so."""
        infos = []
        for plugin in self._plugins():
            clashes = [
                self._clash(kind, name)
                for kind, things in plugin.things.items()
                for name in things
                if len(self._owners(kind, name)) > 1
            ]
            infos.append(
                attrs.evolve(plugin.info, reason=" ".join(clashes)) if clashes else plugin.info
            )
        return infos

    def register(self, plugin: object, name: str) -> None:
        """Add a plugin, in place of any that was registered under this name."""
        loaded = _load(PluginInfo(name), lambda: plugin)
        if loaded.info.status != "ok":
            raise InputError(f"The plugin {name!r} cannot be registered: {loaded.info.reason}")
        self._registered[name], self._active = loaded, None

    def unregister(self, name: str) -> None:
        """Remove a registered plugin."""
        if self._registered.pop(name, None) is None:
            raise unknown("registered plugin", name, self._registered)
        self._active = None

    def names(self, kind: str) -> list[str]:
        """The names of one kind of contribution."""
        return list(
            dict.fromkeys(
                name for plugin in self._plugins() for name in plugin.things.get(kind, ())
            )
        )

    def has(self, kind: str, name: str) -> bool:
        """Whether anything answers to this name."""
        return bool(self._owners(kind, name))

    def get(self, kind: str, name: str) -> Any:
        """The contribution called NAME, or PLUGIN:NAME where two plugins claim the name."""
        owners = self._owners(kind, name)
        if not owners:
            raise unknown(KINDS[kind].noun, name, self.names(kind), self.failure_hint())
        if len(owners) > 1:
            raise InputError(self._clash(kind, name))
        plugin, thing = owners[0]
        for recorder in self._recorders:
            recorder[plugin.info.name] = plugin.info
        return thing

    def all(self, kind: str) -> dict[str, Any]:
        """All contributions of a kind. Those that share a name appear as PLUGIN:NAME."""
        found = {}
        for plugin in self._plugins():
            for name, thing in plugin.things.get(kind, {}).items():
                found[
                    name if len(self._owners(kind, name)) == 1 else f"{self._handle(plugin)}:{name}"
                ] = thing
        return found

    def call(self, kind: str, name: str, arguments: Mapping[str, Any]) -> Any:
        """Call a contributed function, turning its failures into clear errors."""
        function = self.get(kind, name)
        try:
            _signature(function).bind(**arguments)
        except TypeError as error:
            wanted = ", ".join(inspect.signature(function).parameters)
            raise InputError(f"The {KINDS[kind].noun} {name} takes ({wanted}): {error}.") from None
        with blamed(f"The {KINDS[kind].noun} {name}"):
            return function(**arguments)

    def build(self, kind: str, text: str, flag: str) -> tuple[str, Any]:
        """The name in a NAME or NAME=NUMBER text, and what its function makes of the number."""
        name, equals, value = (part.strip() for part in text.partition("="))
        factory = self.get(kind, name)
        try:
            arguments = [float(value)] if equals else []
        except ValueError:
            raise InputError(f"{flag} {name} takes a number, not {value!r}.") from None
        try:
            _signature(factory).bind(*arguments)
        except TypeError:
            cure = f"Leave out ={value}" if equals else f"Give one, as {name}=VALUE"
            raise InputError(
                f"{flag} {name} takes {'no' if equals else 'a'} value. {cure}."
            ) from None
        with blamed(f"The {KINDS[kind].noun} {name}"):
            return name, factory(*arguments)

    def failure_hint(self) -> str:
        """A pointer to plugins that are not working, since a missing name may be theirs."""
        names = [plugin.info.name for plugin in self._plugins() if plugin.info.status != "ok"]
        return f"Not loaded: {', '.join(names)}; `cgpo plugins` says why." if names else ""

    @contextlib.contextmanager
    def recording(self) -> Iterator[dict[str, PluginInfo]]:
        """Collect the plugins whose contributions are fetched by name."""
        used: dict[str, PluginInfo] = {}
        self._recorders.append(used)
        try:
            yield used
        finally:
            self._recorders = [each for each in self._recorders if each is not used]

    def _owners(self, kind: str, name: str) -> list[tuple[_Plugin, Any]]:
        wanted, _, short = name.rpartition(":")
        exact, matched = [], []
        for plugin in self._plugins():
            if wanted and wanted not in (plugin.info.name, plugin.info.distribution):
                continue
            for key, thing in plugin.things.get(kind, {}).items():
                if not isinstance(thing, extensions.PolicyFamily):
                    exact += [(plugin, thing)] * (key == short)
                elif match := re.fullmatch(thing.pattern, short[:200]):
                    matched.append((plugin, partial(_build_member, thing, match.groups())))
        return exact + matched

    def _handle(self, plugin: _Plugin) -> str:
        twins = sum(other.info.name == plugin.info.name for other in self._plugins())
        return plugin.info.name if twins == 1 else plugin.info.distribution or plugin.info.name

    def _clash(self, kind: str, name: str) -> str:
        owners = [plugin for plugin, _ in self._owners(kind, name)]
        who = " and ".join(f"{p.info.name} ({p.info.distribution or 'registered'})" for p in owners)
        choices = " or ".join(f"{self._handle(plugin)}:{name}" for plugin in owners)
        return (
            f"The plugins {who} both provide the {KINDS[kind].noun} {name!r}. Choose with "
            f"{choices}, or turn one off with --disable-plugin or {DISABLE_VARIABLE}."
        )


def _build_member(family: extensions.PolicyFamily, groups: Iterable[str | None], rule: Any) -> Any:
    return family.build(rule, *groups)


_signature = lru_cache(maxsize=64)(inspect.signature)


def _normal(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name.strip().lower())


def _entry_points() -> tuple[list[importlib_metadata.EntryPoint], list[_Plugin]]:
    """The group's entry points, and the packages whose list of them cannot be read.

    Packages are read one by one, since a fault in any would fail importlib's own search.
    """
    found: list[importlib_metadata.EntryPoint] = []
    unreadable, seen = [], set()
    each: Any
    for each in importlib_metadata.distributions():
        text = ""
        try:
            text = each.read_text("entry_points.txt") or ""
            if "[cgpo]" in text and (key := _normal(_identify(each)[0] or text)) not in seen:
                seen.add(key)  # the first on the path is the one that is imported
                found += each.entry_points.select(group="cgpo")
        except Exception as error:
            if "[cgpo]" in text:
                name, version = _identify(each)
                reason = f"its entry points cannot be read ({describe(error)}); reinstall it"
                unreadable.append(_Plugin(PluginInfo(name or "?", name, version, "failed", reason)))
    return found, unreadable


def _distribution(entry: importlib_metadata.EntryPoint) -> tuple[str | None, str | None]:
    distribution: Any = entry.dist
    return (None, None) if distribution is None else _identify(distribution)


@cache
def _identify(distribution: Any) -> tuple[str | None, str | None]:
    try:
        return distribution.name, distribution.version
    except Exception:  # its METADATA is missing or damaged
        return None, None


def _load(info: PluginInfo, fetch: Callable[[], object]) -> _Plugin:
    """Load and check one plugin, under a manager of its own so that its faults stay its own."""
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output may be a JSON document
            things = _contributions(fetch())
    except (Exception, SystemExit) as error:
        return _Plugin(attrs.evolve(info, status="failed", reason=describe(error)))
    return _Plugin(
        attrs.evolve(info, contributions={kind: list(named) for kind, named in things.items()}),
        things,
    )


def _contributions(plugin: object) -> dict[str, dict[str, Any]]:
    needs = getattr(plugin, "CGPO_API", 1)
    if needs > hookspecs.API_VERSION:
        raise InputError(
            f"It needs plugin API {needs}, and this is {hookspecs.API_VERSION}. Upgrade "
            "cgpo-framework."
        )
    manager = pluggy.PluginManager("cgpo")
    manager.add_hookspecs(hookspecs)
    manager.register(plugin, "plugin")
    hooks = [kind.hook for kind in KINDS.values()]
    implemented = [caller.name for caller in manager.get_hookcallers(plugin) or ()]
    for name in implemented:
        if name not in hooks:
            raise unknown("hook", name, hooks)
    for name in hooks:
        if hasattr(plugin, name) and name not in implemented:
            raise InputError(f"{name} is not marked as a hook. Put @hookimpl above it.")
    if not implemented:
        raise InputError("It has no hooks. Mark one with @hookimpl.")
    things: dict[str, dict[str, Any]] = {}
    for key, kind in KINDS.items():
        for named in getattr(manager.hook, kind.hook)() or [None] * (kind.hook in implemented):
            if not isinstance(named, Mapping):
                raise InputError(
                    f"{kind.hook} returned {type(named).__name__}. Return a dict from names."
                )
            for name, thing in named.items():
                if not isinstance(name, str) or not name or ":" in name or "=" in name:
                    raise InputError(
                        f"{kind.hook} returned the name {name!r}. Use text without : or =."
                    )
                if not kind.fits(thing):
                    raise InputError(
                        f"{kind.hook} returned {type(thing).__name__} for {name!r}. Return "
                        f"{kind.expected}."
                    )
            things.setdefault(key, {}).update(named)
    return things


@contextlib.contextmanager
def blamed(who: str) -> Iterator[None]:
    """Report any failure of a user's or a plugin's code as bad input, with its place."""
    try:
        yield
    except CgpoError:
        raise
    except (Exception, SystemExit) as error:
        place, frame = "", error.__traceback__
        while frame is not None:
            if not frame.tb_frame.f_globals.get("__name__", "").startswith(
                ("cgpo_framework", "contextlib", "pandas.", "numpy.")
            ):
                place = f" at {frame.tb_frame.f_code.co_filename}:{frame.tb_lineno}"
            frame = frame.tb_next
        raise InputError(f"{who} failed{place}: {describe(error)}{cure_for(error)}") from error


def disable(names: Iterable[str]) -> None:
    """Leave plugins out, by their own name or their distribution's, here and in child processes."""
    known = [
        name
        for entry in registry().entry_points
        for name in (entry.name, _distribution(entry)[0])
        if name
    ]
    for name in ",".join(names).split(","):
        if _normal(name) not in map(_normal, known):
            raise unknown("plugin", name, known)
        os.environ[DISABLE_VARIABLE] = f"{os.environ.get(DISABLE_VARIABLE, '')},{name}"


@cache
def registry() -> Registry:
    """This process's registry, made on first use."""
    return Registry()
