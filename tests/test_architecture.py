"""What import-linter cannot check. Its contracts are in pyproject.toml."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cgpo_framework
import cgpo_framework.plugin
from cgpo_framework.registry import KINDS, registry

ROOT = Path(__file__).parents[1]


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name, None) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path, node.module, alias.name) for alias in node.names)


def test_the_registry_and_the_contract_load_no_layer():
    """import-linter lets them name any layer, which only their annotations may do."""
    code = "import sys, cgpo_framework.registry; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    layers = {f"cgpo_framework.{each.parent.name}" for each in ROOT.glob("cgpo_framework/*/*.py")}
    assert "cgpo_framework.hookspecs" in loaded
    assert layers & set(loaded) == set()


@pytest.mark.parametrize("folder", ["plugins/cgpo_plugins", "plugins/cgpo-plugin-example/src"])
def test_plugins_use_the_public_api_alone(folder):
    public = {
        module.__name__: [None, *module.__all__]
        for module in (cgpo_framework, cgpo_framework.plugin)
    }
    used = [each for each in imports(folder) if each[1].startswith("cgpo_framework")]
    assert used
    assert [
        (path, module, name) for path, module, name in used if name not in public.get(module, ())
    ] == []


def test_every_public_name_exists_and_is_documented():
    docs = "".join(
        (ROOT / "docs" / name).read_text() for name in ("api.md", "hooks.md", "domains.md")
    )
    for module in (cgpo_framework, cgpo_framework.plugin):
        assert [
            name
            for name in module.__all__
            if getattr(module, name) is None or not re.search(rf"`{name}\b", docs)
        ] == []
    assert [kind.hook for kind in KINDS.values() if kind.hook not in docs] == []


def test_only_a_domains_own_file_knows_it():
    names = [
        name
        for name, each in registry().all("domain").items()
        if each.__module__.startswith("cgpo_plugins")
    ]
    engine = [
        path
        for folder in [
            *(f"cgpo_framework/{layer}" for layer in ("engine", "solvers", "program", "graph")),
            "plugins/cgpo_plugins",
        ]
        for path in (ROOT / folder).rglob("*.py")
    ]
    quoted = re.compile(
        "|".join(f"[\"']{name}[\"']" for name in names if name != "intercept")
    )  # a line has an intercept too
    assert [
        path for path in engine if path.parent.name != "domains" and quoted.search(path.read_text())
    ] == []
