"""Local workers as on Windows, which has no fork, and whose `os.kill` ends a process."""

import multiprocessing
import os
import signal
import time

import pytest

from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared import executors


def work(task):
    """One task runs until it is interrupted. The other ends once that one is under way."""
    started, is_endless = task
    with (clock := Clock(60)).listening():
        if is_endless:
            started.touch()
        while not clock.interruption and clock.remaining and (is_endless or not started.exists()):
            time.sleep(0.01)
    return clock.interruption


def test_an_interrupted_run_hands_in_what_it_has(monkeypatch, tmp_path):
    kill = os.kill
    monkeypatch.setattr(multiprocessing, "get_all_start_methods", lambda: ["spawn"])
    monkeypatch.setattr(os, "kill", lambda pid, number: kill(pid, signal.SIGKILL))
    monkeypatch.setattr(executors, "_WRAP_UP", 60)
    tasks = [(tmp_path / "started", is_endless) for is_endless in (False, True)]
    finished = executors.run_locally(work, tasks, 2)
    assert next(finished)[0] == 0
    assert finished.throw(KeyboardInterrupt())[1].result() == "interrupted"
    with pytest.raises(KeyboardInterrupt):
        next(finished)
