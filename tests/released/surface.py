"""The public surface as data. For a release: python -m tests.released.surface > COMMIT.json"""

import contextlib
import inspect
import json
import operator
import typing

import attrs
import typer

import cgpo_framework
import cgpo_framework.plugin
import cgpo_framework.testing
from cgpo_framework import hookspecs
from cgpo_framework.cli.app import app
from tests.released.plugins import contract

#: docs/hooks.md lists their members one by one, and the rest are private whatever their names.
DOCUMENTED = {
    "Search": (
        "problem template has_class options rng objective loss_kind is_on_average clock.elapsed "
        "clock.remaining clock.limit clock.check clock.is_past pool.add pool.add_all pool.arrays "
        "pool.regrets pool.worst pool.sample pool.planner pool.repairer pool.needs_plans "
        "pool.goals pool.floor pool.is_valid pool.inside regrets propose candidate certify fast "
        "meanwhile maximise rule_out certify_part solve_outer improve_plan plan_is_settled "
        "plan_ceiling bound_by_plans certificates best chosen upper_bound lower_bound target "
        "closed faults raise_lower_bound note guarded bounders provers class_provers "
        "has_exact_prover solver_is_automatic"
    ).split(),
    "EpisodePrograms": "policy seconds solve_plan solve_plans solve_loss".split(),
}


def arguments(function):
    """Each as NAME, *NAME if it is keyword-only, and with =DEFAULT if it has one."""
    found = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.VAR_KEYWORD:
            with contextlib.suppress(NameError, KeyError, AttributeError, IndexError):
                hint = eval(str(each.annotation), function.__globals__)
                found += [f"*{name}=..." for name in typing.get_args(hint)[0].__annotations__]
        elif each.kind is not each.VAR_POSITIONAL and each.name != "self":
            plain = isinstance(each.default, int | float | str | None)
            default = f"={each.default!r}" if plain else "=..." * (each.default is not each.empty)
            found.append("*" * (each.kind is each.KEYWORD_ONLY) + each.name + default)
    return found


def _members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("cgpo_framework")]
    names = {name for base in ours for name in vars(base)}
    names.update(attrs.fields_dict(cls) if attrs.has(cls) else ())
    for name in sorted(names):
        if name in ("__init__", "__call__") or not name.startswith(("_", "test_", "pytestmark")):
            member = getattr(cls, name, None)
            is_ours = getattr(member, "__module__", "").startswith("cgpo_framework")
            yield (
                name,
                arguments(member)
                if inspect.isroutine(member) and callable(member) and is_ours
                else [],
            )


def _documented():
    """The documented members of the objects that a prover is handed in a run."""
    found = {}

    class Looking(cgpo_framework.plugin.Prover):
        priority = 99

        def choose_programs(self, programs):
            for name, thing in (("Search", self.search), ("EpisodePrograms", programs)):
                for path in DOCUMENTED[name]:
                    with contextlib.suppress(AttributeError):
                        member = operator.attrgetter(path)(thing)
                        found[f"cgpo_framework.plugin.{name}.{path}"] = (
                            arguments(member) if inspect.ismethod(member) else []
                        )
            return iter(())

    name = cgpo_framework.register(prover={"looking": Looking})
    try:
        cgpo_framework.solve(contract.build(steps=2), "C", solver="open")
    finally:
        cgpo_framework.unregister(name)
    return found


def surface():
    """For each name, hook, command and bundled contribution: its arguments or flags."""
    found = _documented()
    for module in (cgpo_framework, cgpo_framework.plugin, cgpo_framework.testing):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(thing) if inspect.isfunction(thing) else []
            if inspect.isclass(thing) and name not in DOCUMENTED:
                found.update({f"{path}.{member}": each for member, each in _members(thing)})
    found.update({f"hook {name}": [] for name in vars(hookspecs) if name.startswith("cgpo_")})
    top = typer.main.get_command(app)
    for name, command in {"": top, **top.commands}.items():
        for each in command.params:
            flags = each.opts if each.param_type_name == "option" else [each.metavar]
            found.update({f"cgpo {name} {flag}": [] for flag in flags})
    for plugin in cgpo_framework.plugins():
        for kind, names in plugin.contributions.items():
            found.update({f"{kind} {name}": [] for name in names})
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
