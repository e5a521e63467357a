"""A reader that has gone, as after `| head`, changes neither the work nor the exit code."""

import os
import subprocess
import sys

import pytest

from tests.support.paths import ROOT

RUN = str(ROOT / "tests" / "fixtures" / "run-v1-certify.json")


def code_without_a_reader(*words):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as pipe:
        command = [sys.executable, "-m", "cgpo_framework", *words]
        return subprocess.run(command, stdout=pipe, stderr=pipe).returncode


@pytest.mark.parametrize(
    ("words", "code"),
    [(["verify", RUN], 0), (["export", RUN], 0), (["--help"], 0), (["inspect", "nothing"], 2)],
)
def test_the_exit_code_is_the_commands_own(words, code):
    assert code_without_a_reader(*words) == code


def test_a_run_goes_on_and_is_saved(tmp_path):
    out = tmp_path / "run.json"
    assert code_without_a_reader("solve", "particle", "--policy=S", f"--out={out}") == 0
    assert '"optimal"' in out.read_text()
