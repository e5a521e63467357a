"""Every problem of rddlrepository, against pyRDDLGym's simulator."""

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.pool import Pool
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.variables import exprs, spread
from cgpo_framework.model.rollout import Unknowns, unroll
from cgpo_framework.testing.base import lowered_range
from cgpo_plugins.rddl import repository
from tests.support.corpus import ACTION_RANGES, fully_observed, partly_observed
from tests.support.gym import Twin, make_env

PROBLEMS = pytest.mark.parametrize(("name", "instance"), fully_observed())


def load(name, instance, horizon):
    return load_problem(
        [name, instance], {"action": ACTION_RANGES.get(name, {}), "horizon": horizon}
    )


def legal_actions(problem, pool, rng, state):
    """A random action that keeps the preconditions, if one of 300 does."""
    tried = spread(problem.actions, rng.random((300, len(problem.actions))))
    rest = np.array([action.rest for action in problem.actions])
    tried = np.where(
        rng.random(tried.shape) < rng.random((300, 1)) ** 3 + 1 / len(rest), tried, rest
    )
    names = exprs([*problem.states, *problem.actions])
    tried = np.broadcast_arrays(
        *Tape(pool.repairer.step.actions, names)([*state, *tried.T]), tried[:, 0]
    )[:-1]
    ok = Tape([cgpo.all_of(each.holds for each in problem.preconditions)], names)([*state, *tried])[
        0
    ]
    return np.array(tried, dtype=float)[:, np.argmax(np.broadcast_to(ok, 300))], bool(np.any(ok))


def our_draws(problem, drawn, rng):
    """The base draws that stand for the twin's. A draw that it skipped can be anything."""
    theirs = {
        (name, tuple(objects)): (share, outcome)
        for name, bindings, shares, outcomes in drawn
        for objects, share, outcome in zip(bindings, shares, outcomes, strict=True)
    }
    base = []
    for draw, value in zip(problem.draws, problem.noise_values, strict=True):
        share, outcome = theirs.get((draw.group or draw.name, draw.objects), (rng.random(), None))
        if draw.law.family == "categorical" and outcome is not None:
            ranks = np.arange(float(len(draw.law.args)))
            (matching,) = np.flatnonzero(Tape([value], [draw.expr])([ranks])[0] == outcome)
            base.append(ranks[matching])
        else:
            base.append(float(draw.law.quantile(share)))
    return base


def test_the_repository_has_72_fully_and_18_partly_observed_problems():
    assert (len(fully_observed()), len(partly_observed())) == (72, 18)


def twins_state(problem, twin, observed, action):
    """Its states, its observations, of which the first are None, and the last action."""
    found = dict(observed)
    for name in twin.rddl.state_fluents if problem.hidden else ():
        found.update(twin.rddl.ground_var_with_values(name, twin.subs[name]))
    found.update(zip(problem.memories, action, strict=False))
    return [each.encode(found[each.name] or 0) for each in problem.states]


@pytest.mark.parametrize(("name", "instance"), [*fully_observed(), *partly_observed()])
def test_each_step_matches_pyrddlgym(name, instance):
    problem, rng = load(name, instance, 1), np.random.default_rng(0)
    twin = Twin(make_env(repository.files([name, instance])).model, 1).number_draws()
    pool = Pool(problem)
    step = pool.planner.step
    tape = Tape(
        [step.reward, step.ends, *step.states],
        exprs([*problem.states, *problem.actions, *problem.draws]),
    )
    rest = [each.rest for each in problem.actions]
    state = twins_state(problem, twin, twin.reset()[0], rest)
    assert state == [each.low for each in problem.states]
    for _ in range(12):
        action, legal = legal_actions(problem, pool, rng, state)
        given = twin.prepare_actions_for_sim(
            {a.name: a.decode(x) for a, x in zip(problem.actions, action, strict=True)}
        )
        assert twin.check_action_preconditions(given, silent=True) or not legal
        twin.drawn.clear()
        with np.errstate(all="ignore"):
            observed, reward, done = twin.step(given)
        ours = np.array(tape([*state, *action, *our_draws(problem, twin.drawn, rng)]), dtype=float)
        state = twins_state(problem, twin, observed, action)
        assert ours == pytest.approx([reward, float(done), *state], rel=1e-9, abs=1e-9)
        if done:
            state = twins_state(problem, twin, twin.reset()[0], rest)


@PROBLEMS
def test_the_lowered_program_gives_the_simulated_return(name, instance):
    problem, rng = load(name, instance, 2), np.random.default_rng(0)
    pool, unknowns = Pool(problem), Unknowns.of(problem)
    start = np.array([state.low for state in problem.states])
    noise = spread(problem.draws, rng.random((2, len(problem.draws))))
    plan = np.array([legal_actions(problem, pool, rng, list(start))[0] for _ in range(2)])
    expected = float(pool.planner.run(start, noise, plan).returns)
    value = unroll(problem, pool.planner.step, unknowns).value
    ends = lowered_range(value, unknowns.box, unknowns.point(start, noise, plan))
    assert ends == pytest.approx((expected, expected), rel=1e-4, abs=1e-4)


SYSADMIN = ["SysAdmin_POMDP_ippc2011", "1"]


def test_a_pomdps_rules_read_its_observations_and_the_last_action_only():
    with pytest.raises(cgpo.InputError, match=r"running\(c1\) is hidden.*running-obs, reboot_1"):
        cgpo.certify(SYSADMIN, "reboot = not running")


def test_an_agent_keeps_its_last_action_in_pyrddlgym(tmp_path):
    rules = ["reboot = not running-obs and not reboot_1", "at most 1 of [reboot]"]
    result = cgpo.certify(SYSADMIN, rules, objective="mean", horizon=6, stop="iterations=1")
    env, last, agent = make_env(repository.files(SYSADMIN)), {}, result.policy
    observed, _ = env.reset(seed=0)
    for _ in range(20):
        action = agent.sample_action(observed)
        asking = [x for x in action if not observed[x.replace("reboot", "running-obs")]]
        wanted = [x for x in asking if not last.get(x)][:1]
        assert [x for x in action if action[x]] == wanted
        observed, last = env.step(action)[0], action
    text = "".join(each.read_text() for each in repository.files(SYSADMIN))
    (tmp_path / "all.rddl").write_text(text + cgpo.export(result, "rddl"))
    assert len(make_env([tmp_path / "all.rddl"]).model.policy.state_fluents) == 10
