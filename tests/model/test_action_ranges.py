"""Ranges that are found, against the best plan over a far wider one."""

import itertools
import math
import random
import re

import attrs
import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.pool import Pool
from cgpo_framework.graph.variables import spread
from cgpo_framework.model import action_ranges
from cgpo_framework.model.simulator import Simulator
from tests.soundness.generator import Writer, generate
from tests.soundness.reference import episodes, planned, sample_inputs
from tests.support.paths import CASES

IMPLIED, SATURATED = "implied by the precondition at", "where more gains nothing"


@pytest.mark.parametrize(
    ("name", "ranges", "origin", "best"),
    [
        ("range-from-clip", [(-1, 1)], SATURATED, -3),
        ("range-from-clip-to-state", [(0, 10)], SATURATED, 0),
        ("range-nonlinear-tank", [(0, 5)], IMPLIED, None),
        ("range-shared-budget", [(0, 5), (0, 5)], IMPLIED, 10),
        ("range-two-tanks", [(0, 5), (0, 15)], IMPLIED, -1),
    ],
)
def test_files_that_imply_a_range(name, ranges, origin, best):
    actions = cgpo.inspect(CASES / f"{name}.rddl")["actions"]
    assert [(each["low"], each["high"]) for each in actions] == ranges
    assert all(each["range_from"][1].startswith(origin) for each in actions)
    result = cgpo.solve(CASES / f"{name}.rddl", "S", solver="open")
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(0, abs=1e-4))
    if best is not None:
        assert result.worst_scenario.policy_return == pytest.approx(best, abs=1e-4)


def filling(horizon=3):
    """`take` is clipped to a level that grows, and `put` has only an invariant to bound it."""
    domain = Domain("filling", horizon=horizon)
    level, pile = domain.state("level", 1), domain.state("pile", 0, low=-2, high=7)
    domain.next(level, level + 2)
    domain.next(pile, pile + 2 * domain.action("put"))
    domain.reward(cgpo.clip(domain.action("take"), 0, level) + pile)
    return domain


def test_an_invariant_on_the_next_state_bounds_an_action_and_does_not_clip_it():
    put = cgpo.inspect(filling())["actions"][0]
    assert (put["low"], put["high"]) == (-4.5, 4.5)
    assert cgpo.certify(filling(1), "put = 9; take = 0").status == "violation"


def test_a_saved_range_is_found_again_for_a_longer_horizon(tmp_path):
    cgpo.certify(filling(), "put = 0; take = 5", out=tmp_path / "run.json")
    longer = cgpo.certify(from_run=tmp_path / "run.json", horizon=5)
    assert [
        cgpo.load_run(tmp_path / "run.json").problem.actions[1].high,
        longer.problem.actions[1].high,
    ] == [5, 9]


def test_all_missing_ranges_are_asked_for_at_once():
    domain = Domain("open", horizon=2)
    flows = [domain.action("flow", 0, math.inf, objects=[name]) for name in "ab"]
    domain.reward(sum(flows) + domain.action("heat") ** 2 + cgpo.clip(domain.action("fan"), 0, 1))
    with pytest.raises(cgpo.InputError, match=r"add: --action flow=0:HIGH --action heat=LOW:HIGH$"):
        cgpo.solve(domain, "C")


def open_case(seed):
    """A generated problem whose action has no range, and some reasons why it might."""
    rng, case = random.Random(seed), generate(seed, discrete=seed % 2 == 0)
    writer, size = Writer(rng, case.discrete, case.scale, True, False), repr(case.scale)
    limit = f"min(abs({writer.value(list(case.starts), 1)}), 5 * {size})"
    changes = {"action": (-math.inf, math.inf), "horizon": 2, "noise": "coin"}
    if rng.random() < 0.5:
        left = rng.choice(["abs(a)", "abs(a - x)", f"a * a / {size}", "max(2 * a, -a)"])
        return attrs.evolve(case, precondition=(left, limit), **changes)
    used = rng.choice([f"max(-{size}, min(a, {limit}))", f"(x if a > {limit} else max(a, -x))"])

    def clipped(text):
        return " ".join(used if word == "a" else word for word in re.split(r"\b(a)\b", text))

    costs = ["", " - abs(a)", " - 0.1 * a * a", " - a", " - x * a", " + min(a, 3) - max(a, 0)"]
    return attrs.evolve(
        case,
        transitions={name: clipped(text) for name, text in case.transitions.items()},
        reward=f"({clipped(case.reward)}){rng.choice(costs)}",
        precondition=None,
        **changes,
    )


def test_no_range_cuts_off_a_better_plan():
    closed = 0
    for seed in range(150):
        case = open_case(seed)
        (action,) = load_problem(case.domain(), {}).actions
        closed += math.isfinite(action.high - action.low)
        wide = attrs.evolve(case, action=(-12 * case.scale, 12 * case.scale))
        start, base, _ = sample_inputs(wide, np.random.default_rng(seed))
        values = np.linspace(*wide.action, 25 if case.discrete else 49)
        plans = np.array(list(itertools.product(values, repeat=2)))[..., None]
        found = []
        for each in (plans, np.clip(plans, action.low, action.high)):
            with np.errstate(all="ignore"):
                returns, excess = episodes(
                    case, start[:12, None], base[:12, None], planned(case, each)
                )
            found.append(np.where(excess <= 0, returns, -np.inf))
        assert np.all((found[0] == -np.inf) | (found[0] <= found[1])), seed
    assert closed > 100


def test_an_end_past_which_nothing_changes_does_not_clip_a_rule():
    domain = Domain("reads", horizon=1)
    u, v = domain.action("u", 0, math.inf), domain.action("v", 0, 10)
    domain.reward(cgpo.minimum(u, 2) + v)
    result = cgpo.solve(domain, "u = ?a; v = u", objective="worst", box={"": (0, 10)})
    assert (result.status, result.upper_bound) == ("optimal", -12)


def pushed(horizon):
    """The push is clipped, and is paid for as it was asked."""
    domain = Domain("pushed", horizon=horizon)
    x, u = domain.state("x", (0, 1)), domain.action("u")
    wind = domain.noise("wind", "uniform", low=-0.1, high=0.1)
    domain.reward(domain.next(x, x / 2 + cgpo.clip(u, -1, 1) + wind) - abs(u) / 4)
    return domain


@pytest.mark.parametrize("objective", ["worst", "regret", "mean"])
@pytest.mark.parametrize("horizon", [2, 40])
def test_a_rule_pays_for_going_past_an_end_beyond_which_it_only_loses(horizon, objective):
    (action,) = load_problem(pushed(horizon), {}).actions
    assert (action.low, action.high) == (-1, 1)
    at_end, past = (
        cgpo.certify(pushed(horizon), f"u = {u}", objective=objective, solver="open", time_limit=5)
        for u in (1, 9)
    )
    estimates = [x.estimate for x in (at_end, past) if x.estimate is not None]
    margin = 0.01 + sum(x.confidence_interval[1] - x.value for x in estimates)
    assert past.witnessed == pytest.approx(at_end.witnessed + 2 * horizon, abs=margin)
    assert past.upper_bound >= past.witnessed - 1e-6
    assert not any("fault" in note for note in past.notes)


def test_guards_that_cover_every_state_bound_an_action_together():
    def guarded(second):
        domain = Domain("guarded", horizon=3)
        x, u = domain.state("x", 5.0), domain.action("u", 0, math.inf)
        domain.next(x, x - 2 + u)
        domain.precondition((~(x > 2) | (u <= 1)) & (~second(x) | (u <= 7)))
        domain.reward(u)
        return load_problem(domain, {}).actions[0].high

    assert guarded(lambda x: x <= 2) == 7
    assert guarded(lambda x: x < 2) == math.inf


@pytest.mark.parametrize(
    "move",
    [
        lambda y, u: y + u,
        lambda y, u: 0.9999 * y + u,
        lambda y, u: cgpo.maximum(u + y - 0.3, 0),
        lambda y, u: cgpo.where(u > 1, y + 2 * u, 40),
        lambda y, u: cgpo.minimum(y + u, 20_000),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_state_that_drifts_for_thousands_of_steps_still_bounds_an_action(move, sign):
    domain = Domain("drift", horizon=10_000)
    y, u, v = domain.state("y", 0.0), domain.action("u", 0, 3), domain.action("v", 0, math.inf)
    domain.next(y, move(y, u) if sign > 0 else y - u)
    domain.precondition(2 * v <= 2 * sign * y)
    domain.reward(v)
    problem = load_problem(domain, {})
    run = cgpo.Policy(problem, ["u = 3", "v = 0"]).simulator.run(
        np.zeros(1), np.zeros((10_000, 0)), record=True
    )
    most = np.abs(run.states[:-1]).max()
    assert most <= problem.actions[1].high <= 2 * most


def test_no_state_gets_beyond_where_it_can_drift(monkeypatch):
    """Only the first step is followed, so all the others rest on the most that a step can add."""
    monkeypatch.setattr(action_ranges, "_OPERATIONS", 0)
    bounded = 0
    for seed in range(200):
        rng, case = np.random.default_rng(seed), generate(seed, discrete=seed % 2 == 0)
        shares = rng.choice(["", "0.9 * ", "1.01 * "] if seed % 2 else [""], len(case.starts))
        moves = {
            name: f"{share}{name} + min(max({text}, {-2 * case.scale!r}), {3 * case.scale!r})"
            for share, (name, text) in zip(shares, case.transitions.items(), strict=True)
        }
        problem = load_problem(attrs.evolve(case, transitions=moves, horizon=30).domain(), {})
        ranges = action_ranges._Sweep(problem).run()
        plans = spread(
            problem.actions,
            np.rint(rng.random((40, 1, 1)) + rng.normal(0, 0.1, (40, 30, 1))).clip(0, 1),
        )
        run = Simulator(problem).run(*Pool(problem).sample(rng, 40), plans, record=True)
        seen = run.states[:, :-1][run.alive & (run.faults == 0)[:, None]]
        for state, values in zip(problem.states, seen.T, strict=True):
            low, high = ranges[state.expr]
            assert np.all((low <= values) & (values <= high)), seed
            bounded += len(values) > 100 and math.isfinite(high - low)
    assert bounded > 100
