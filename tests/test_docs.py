"""The code in the README and the docs runs, page by page, in an empty folder."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def shortened(line):
    """The same command, with a time limit, one seed and two classes, to show that it runs."""
    is_unlimited = re.match(r"cgpo (solve|compare) ", line) and "--time-limit" not in line
    line = re.sub(r"((?: --policy \S+){2})(?: --policy \S+)+", r"\1", line)
    line = line.replace("--seeds 2", "--seeds 1")
    return re.sub(r"^cgpo \w+", r"\g<0> --time-limit 4", line) if is_unlimited else line


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path):
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    blocks = BLOCK.findall(page.read_text())
    # Lines that install things are .ci/run's to try.
    lines = [
        line
        for kind, text in blocks
        if kind == "sh"
        for line in text.splitlines()
        if "pip " not in line
    ]
    (tmp_path / "page.py").write_text("\n".join(text for kind, text in blocks if kind == "python"))
    environment = {
        **os.environ,
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }
    for line in [*map(shortened, lines), "python page.py"]:
        done = subprocess.run(
            line, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{line}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in re.sub(
            r"(?m)^(#+ \d+)\.", r"\1", (page.parent / target).read_text().lower()
        )
