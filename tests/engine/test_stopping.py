"""A stop may come anywhere, and must leave no false claim behind."""

import math
import signal

import pytest

import cgpo_framework as cgpo
from cgpo_framework.clock import Clock, Stop
from cgpo_framework.commands.shared.executors import drain
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.commands.shared.resuming import carry_on
from cgpo_framework.engine.loop import Loop
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from cgpo_framework.results.keeper import Keeper


@pytest.fixture
def loop():
    problem = load_problem("inventory", {"horizon": 2})
    search = Search(problem, load_template(problem, "C", {}), Options(solver="open"), Clock(60))
    search.inner.seed_pool(search.clock.remaining / 2)
    search.propose(search.template.defaults)
    yield Loop(search)
    search.solvers.close()


def stop(*arguments):
    raise Stop


@pytest.mark.parametrize("seconds", [0, math.inf])
@pytest.mark.parametrize(("part", "method"), [("pool", "worst"), ("solvers", "distrust")])
def test_a_false_lower_bound_does_not_outlive_a_stop(loop, monkeypatch, part, method, seconds):
    loop.search.certify(quick=True)
    monkeypatch.setattr(getattr(loop.search, part), method, stop)
    with pytest.raises(Stop):
        loop.search.raise_lower_bound(1e3, "scip")
    monkeypatch.undo()
    result = Keeper(loop.search, [], {}).result("time_limit", seconds)
    assert (result.status, result.lower_bound) == ("bounded", 0)


def test_an_exposed_solver_loses_its_resumed_bounds_too(loop):
    carry_on(loop, cgpo.solve("inventory", "C", horizon=2, solver="highs", method="paper"))
    assert loop.search.closed
    loop.search.ledger.disprove(["highs"], "a replay went beyond its bound")
    result = Keeper(loop.search, [], {}).result("time_limit")
    assert (result.upper_bound, result.lower_bound) == (None, 0)


def test_a_hurried_result_saves_the_plan_that_its_witness_had(loop):
    search = loop.search
    search.improve_plan(0)
    result = Keeper(loop.search, [], {}).result("time_limit", 0)
    assert search.pool.worst(result.policy)[1] > result.witnessed_regret
    assert cgpo.verify(result).verdict == "confirmed"


def test_a_second_signal_does_not_cut_the_unwinding_short():
    clock, unwound = Clock(60), []
    with pytest.raises(Stop), clock.listening(), clock.enforced():
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            signal.raise_signal(signal.SIGINT)
            unwound.append(True)
    assert unwound


def test_a_run_that_is_being_taken_at_an_interrupt_is_taken_again():
    calls = []

    def take(index, future):
        calls.append(index)
        if len(calls) == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        drain(((index, None) for index in range(2)), take)
    assert calls == [0, 0]


@pytest.mark.parametrize("objects", [0, 2_100_000])
def test_a_file_that_user_code_left_open_is_flushed(command, objects):
    source = f"log = open('log', 'w')\nlog.write('kept')\nmany = list(map(str, range({objects})))\n"
    command.install("logging", source)
    command("plugins")
    assert (command.folder / "log").read_text() == "kept"
