"""`new_plugin`: an installable package with one working contribution and its tests."""

import re
from importlib import resources
from pathlib import Path
from string import Template

import attrs

from cgpo_framework.errors import InputError, unknown
from cgpo_framework.files import AnyPath, make_folder, write_text
from cgpo_framework.registry import KINDS, registry


@attrs.frozen
class _Starter:
    suite: str
    usage: str
    test_lines: tuple[str, ...] = ()


_STARTERS = {
    "policy": _Starter("PolicyClassSuite", "cgpo solve inventory --policy $name"),
    "domain": _Starter("DomainSuite", "cgpo solve $name --policy C"),
    "noise": _Starter(
        "NoiseSuite",
        'domain.noise("wind", "$name", mean=1, scale=2)',
        ('parameters = {"mean": 1, "scale": 2}',),
    ),
    "objective": _Starter(
        "ObjectiveSuite", "cgpo solve inventory --policy S --objective $name=0.9 --time-limit 5"
    ),
    "solver": _Starter(
        "SolverSuite",
        "cgpo solve inventory --policy S --solver $name",
        ('unsupported = ("indicator", "mul", "pow", "exp", "log", "sin", "cos")',),
    ),
    "termination": _Starter(
        "TerminationSuite", "cgpo solve inventory --policy S --stop $name=200", ("value = 5",)
    ),
    "bounder": _Starter("BounderSuite", "cgpo solve inventory --policy S"),
    "simulator": _Starter("SimulatorSuite", "cgpo solve reservoir --policy S"),
    "task": _Starter("TaskSuite", "cgpo solve inventory --policy S --verbose"),
    "prover": _Starter("ProverSuite", "cgpo solve inventory --policy C"),
    "search": _Starter("SearchSuite", "cgpo solve inventory --policy C --method $name"),
    "shapes": _Starter("ShapeSearchSuite", "cgpo solve inventory"),
    "observer": _Starter("ObserverSuite", "cgpo solve inventory --policy S"),
    "format": _Starter(
        "ProblemFormatSuite", "cgpo solve $name@7 --policy S", ('words = ("$name@7",)',)
    ),
    "exporter": _Starter("ExporterSuite", "cgpo export run.json --format $name"),
    "reporter": _Starter("ReporterSuite", "cgpo report run.json --reporter $name"),
}
_PROJECT = """\
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"

[project]
name = "cgpo-plugin-$name"
version = "0.1.0"
description = "The $noun $name for CGPO"
readme = "README.md"
requires-python = ">=3.11"
dependencies = ["cgpo-framework>=0.1"]

[project.entry-points.cgpo]
"$name" = "$module"

[tool.hatch.build.targets.wheel]
packages = ["src/$module"]

[tool.pytest.ini_options]
pythonpath = ["src"]
addopts = "-rs"
"""
_README = """\
# cgpo-plugin-$name

Adds the $noun `$name` to CGPO. The code is in `src/$module/__init__.py`.

```sh
pip install -e .
pytest
```

Then use it:

```
$usage
```

`pip wheel --no-deps -w dist .` builds the wheel.
"""
_CONFTEST = '''\
"""Lets the tests run before the package is installed."""

import $module

from cgpo_framework import plugins, register

if not any(plugin.name == "$name" for plugin in plugins()):
    register($module, "$name")
'''


def new_plugin(name: str, kind: str = "policy", folder: AnyPath = ".") -> Path:
    """Write `cgpo-plugin-NAME` into a folder, and return its path."""
    if kind not in _STARTERS:
        raise unknown("kind of plugin", kind, _STARTERS)
    if not re.fullmatch(r"[A-Za-z]([A-Za-z0-9_-]{0,60}[A-Za-z0-9])?", name):
        raise InputError(
            f"{name!r} cannot name a plugin. Use letters, digits, - and _, starting with a letter."
        )
    root = Path(folder) / f"cgpo-plugin-{name}"
    if root.exists():
        raise InputError(
            f"{root} already exists, and was left as it is. Move it, or choose another name."
        )
    taken = name in ("auto", "open") or any(
        each.name == name and each.distribution == "cgpo-framework" for each in registry().infos()
    )
    if taken or registry().has(kind, name):
        raise InputError(
            f"There is already a plugin or a {KINDS[kind].noun} named {name}. Choose another name."
        )
    starter, module = _STARTERS[kind], f"cgpo_plugin_{name.lower().replace('-', '_')}"
    test = [
        f"from cgpo_framework.testing import {starter.suite}",
        "",
        "",
        f"class TestConformance({starter.suite}):",
    ]
    test += [f"    {line}" for line in ('name = "$name"', *starter.test_lines)]
    files = {
        "pyproject.toml": _PROJECT,
        "README.md": _README.replace("$usage", starter.usage),
        f"src/{module}/__init__.py": resources.files(__package__)
        .joinpath(f"starters/{kind}.txt")
        .read_text(),
        "tests/conftest.py": _CONFTEST,
        f"tests/test_{module}.py": "\n".join([*test, ""]),
    }
    for path, text in files.items():
        make_folder((root / path).parent)
        write_text(
            root / path, Template(text).substitute(name=name, module=module, noun=KINDS[kind].noun)
        )
    return root
