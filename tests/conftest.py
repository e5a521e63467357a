import json
import os
import subprocess
import sys

import pytest
from hypothesis import settings

import cgpo_framework as cgpo
from cgpo_framework.engine.agenda import Tasks
from tests.support.faulty import FAULTY

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("quick")
# Two workers share the cores, and so do the many processes that they start.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def register():
    """Register plugins for one test."""
    names = []
    yield lambda *args, **things: names.append(cgpo.register(*args, **things))
    for name in set(names):
        cgpo.unregister(name)


@pytest.fixture
def impatient(monkeypatch):
    """Runs without a time limit settle after a tenth of the usual wait."""
    monkeypatch.setattr("cgpo_framework.engine.scheduler._PATIENCE", 0.3)


@pytest.fixture
def patient(monkeypatch):
    """Runs without a time limit do not settle while a proof is under way on a slow machine."""
    monkeypatch.setattr("cgpo_framework.engine.scheduler._PATIENCE", 30.0)


@pytest.fixture
def without(monkeypatch):
    """Switch off the tasks of these names, which would otherwise get there first."""

    def switch_off(*names):
        ready = Tasks.ready
        monkeypatch.setattr(
            Tasks, "ready", lambda *given: (x for x in ready(*given) if x[0].name not in names)
        )

    return switch_off


class Command:
    """The real `cgpo` command, in a folder of its own that can hold installed plugins."""

    def __init__(self, folder):
        self.folder = folder
        self.environment = {**os.environ, "PYTHONPATH": str(folder / "site")}

    def start(self, *arguments, **options):
        command = [sys.executable, "-m", "cgpo_framework", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, cwd=self.folder, env=self.environment, **pipes, **options)

    def __call__(self, *arguments, code=0, **options):
        process = self.start(*arguments, **options)
        out, errors = process.communicate(timeout=120)
        assert "Traceback" not in errors
        assert process.returncode == code, errors
        return subprocess.CompletedProcess(arguments, code, out, errors)

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options).stdout)

    def install(self, name, source):
        """Lay out a distribution as pip would."""
        info = self.folder / "site" / f"cgpo_plugin_{name}-1.2.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text(
            f"Metadata-Version: 2.1\nName: cgpo-plugin-{name}\nVersion: 1.2\n"
        )
        (info / "entry_points.txt").write_text(f"[cgpo]\n{name} = plugin_{name}\n")
        (info.parent / f"plugin_{name}.py").write_text(source)


@pytest.fixture
def command(tmp_path):
    return Command(tmp_path)


@pytest.fixture
def faulty(command):
    command.install("faulty", FAULTY)
    return command


@pytest.fixture(scope="session")
def inventory_run():
    return cgpo.solve("inventory", "PWS1-C", horizon=4, solver="open")
