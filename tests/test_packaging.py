"""What pip picks on platforms that the tests do not run on."""

import tomllib

import pytest
from packaging.requirements import Requirement

from tests.support.paths import ROOT


@pytest.mark.parametrize(
    ("platform", "machine", "python", "newest"),
    [
        ("darwin", "x86_64", "3.13", ["0.45.1"]),
        ("darwin", "x86_64", "3.14", []),
        ("darwin", "arm64", "3.14", ["0.46.0"]),
        ("linux", "x86_64", "3.11", ["0.46.0"]),
    ],
)
def test_llvmlite_is_never_built_from_source(platform, machine, python, newest):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    host = {"sys_platform": platform, "platform_machine": machine, "python_version": python}
    wanted = [
        x for x in map(Requirement, listed) if x.name == "llvmlite" and x.marker.evaluate(host)
    ]
    assert [max(each.specifier.filter(["0.45.1", "0.46.0"])) for each in wanted] == newest
