"""RDDL as rddlsim takes it, and the vectors and matrices of pyRDDLGym."""

import contextlib

import numpy as np
import pytest
from scipy import stats

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.model import noise_ranges
from cgpo_framework.plugin import Simulator, draw_episodes, scenario_table
from cgpo_plugins.rddl import repository
from tests.support.gym import make_env
from tests.support.paths import CASES

VECTORS = """domain d {
    types { k : object; };
    pvariables {
        P(k) : { non-fluent, real, default = 0.2 };
        M(k, k) : { non-fluent, real, default = 0.5 };
        N : { non-fluent, int, default = 6 };
        n : { state-fluent, int, default = 4 };
        s(k) : { state-fluent, real, default = 1.5 };
        m(k, k) : { state-fluent, real, default = 0.0 };
        x(k) : { state-fluent, real, default = 0.0 };
        u : { action-fluent, bool, default = false };
    };
    cpfs { n' = n; s'(?k) = s(?k); m'(?i, ?j) = MATRIX; x'(?k) = VECTOR; };
    reward = u;
}
non-fluents f { domain = d; objects { k : {a, b, c}; };
    non-fluents { P(b) = 0.6; M(a, a) = 2.0; M(b, b) = 1.0; M(c, c) = 3.0; }; }
instance i { domain = d; non-fluents = f; init-state { s(c) = 0.7; };
    max-nondef-actions = 1; horizon = 1; discount = 1.0; }
"""


def variant(folder, name, *changes):
    text = (CASES / f"{name}.rddl").read_text()
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (folder / "variant.rddl").write_text(text)
    return folder / "variant.rddl"


@pytest.mark.parametrize(
    ("name", "changes", "rule", "earned"),
    [
        ("dollar-object", (), "go(a) = True\ngo(b) = False", 3),
        ("dollar-object", ("{a, b}", "{$a, $b}", "$a) then go(?k)", "$a) then go($a)"), None, 3),
        (
            "dollar-object",
            ("n; max", "n; init-state { on($b); }; max", "-1 *", "on($b) - 2 *"),
            None,
            4,
        ),
        ("action-in-invariant", (), "u = 1", 6),
        ("action-in-invariant", ("state-invariants", "state-action-constraints"), "u = 1", 6),
        ("action-in-invariant", ("u <= 1;", "u <= 1 ^ x <= 9 ^ x + u <= 2;"), None, 5),
        ("poisson-rate-varies", (), "go = True", None),
    ],
)
def test_files_that_rddlsim_runs(name, changes, rule, earned, tmp_path):
    result = cgpo.solve(variant(tmp_path, name, *changes), "C", solver="open")
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(0, abs=1e-4))
    assert rule in (None, str(result.policy))
    assert earned in (None, result.worst_scenario.policy_return)


def test_an_instance_is_picked_by_name(command):
    file = CASES / "two-instances.rddl"
    assert command.json("inspect", file, "--instance", "j")["horizon"] == 5
    assert cgpo.inspect([file, "i"])["horizon"] == cgpo.inspect(file, instance="i")["horizon"] == 3
    with pytest.raises(cgpo.InputError, match="Unknown instance 'k'"):
        cgpo.inspect(file, instance="k")


def test_a_draw_is_not_headed_as_the_next_state():
    result = cgpo.certify(CASES / "draw-named-as-next-state.rddl", "u = 0", solver="open")
    assert scenario_table(result)[0][:3] == ["step", "x", "draw in x'"]


def next_states(folder, count, vector="0.0", matrix="0.0", start=None):
    """Ours and pyRDDLGym's, as [episode, state]."""
    path = folder / "vectors.rddl"
    path.write_text(VECTORS.replace("VECTOR", vector).replace("MATRIX", matrix))
    simulator, env = Simulator(load_problem(path, {})), make_env([path])
    names, theirs = [each.name for each in simulator.problem.states], []
    first, noise = next(draw_episodes(simulator, np.random.default_rng(0), count))
    env.reset(seed=0)
    for _ in range(count):
        env.reset()
        if start is not None:
            env.sampler.subs["m"], first[:, 4:13] = start * 1.0, start.ravel()
        state = env.step({})[0]
        theirs.append([state[name] for name in names])
    run = simulator.run(first, noise, np.zeros((1, 1)), record=True)
    assert not run.faults.any()
    return run.states[:, 1], np.array(theirs, float)


@pytest.mark.parametrize(
    "vector",
    [
        "MultivariateNormal[?k](s(_), M(_, _))",
        "MultivariateStudent[?k](s(_), M(_, _), N)",
        "MultivariateStudent[?k](P(_), M(_, _), n)",
        "Dirichlet[?k](P(_))",
        "Dirichlet[?k](s(_))",
        "Multinomial[?k](N, P(_))",
        "Multinomial[?k](n, P(_))",
    ],
)
def test_vectors_are_drawn_as_in_pyrddlgym(vector, tmp_path):
    ours, theirs = (each[:, -3:] for each in next_states(tmp_path, 1500, vector))
    for direction in (*np.eye(3), [1, -1, 0], [2, 1, -3], [1, 1, 1]):
        pair = (np.round(each @ direction, 9) for each in (ours, theirs))
        assert stats.ks_2samp(*pair, method="asymp").pvalue > 1e-4


@pytest.mark.parametrize(
    ("matrix", "rank"),
    [
        ("det_{?a : k, ?b : k} m(?a, ?b)", 3),
        ("inverse[row=?i, col=?j][m(?i, ?j)]", 3),
        ("inverse[row=?j, col=?i][m(?i, ?j) + M(?i, ?j)]", 3),
        *(("pinverse[row=?i, col=?j][m(?i, ?j)]", rank) for rank in range(4)),
    ],
)
def test_matrices_that_vary(matrix, rank, tmp_path):
    rng = np.random.default_rng(rank)
    start = rng.normal(size=(3, rank)) @ rng.normal(size=(rank, 3))
    ours, theirs = next_states(tmp_path, 1, matrix=matrix, start=start)
    assert ours == pytest.approx(theirs, rel=1e-7, abs=1e-9)


def test_the_work_of_inspect_does_not_grow_with_the_horizon(tmp_path, monkeypatch):
    calls, layers = [], noise_ranges.Layers.__call__
    monkeypatch.setattr(noise_ranges.Layers, "__call__", lambda *x: calls.append(1) or layers(*x))
    people = "".join(f",p{number}" for number in range(9, 106))
    counts = []
    for horizon in (30, 9_000):
        found = cgpo.inspect(variant(tmp_path, "slow-nested-sum", people, ""), horizon=horizon)
        counts.append(len(calls) - sum(counts))
    assert (len(found["states"]), counts[1]) == (9, counts[0])


def test_too_large_a_problem_is_refused_before_it_is_grounded():
    with pytest.raises(cgpo.InputError, match=r"5,587,368 terms .* the limit is 2,000,000"):
        cgpo.inspect(repository.files(["RecSim_ippc2023", "4"]))


def test_a_badly_scaled_matrix_is_not_taken_for_singular(tmp_path):
    matrix, start = "pinverse[row=?i, col=?j][m(?i, ?j)]", np.diag([1e3, 1, 1e-4])
    ours, theirs = next_states(tmp_path, 1, matrix=matrix, start=start)
    assert ours == pytest.approx(theirs)


def test_a_vectors_parameters_cannot_read_its_own_variable(tmp_path):
    with pytest.raises(cgpo.InputError, match=r"cannot read \?k"):
        next_states(tmp_path, 1, "Dirichlet[?k](M(?k, _))")


def test_the_exported_clock_takes_no_name_of_the_domain(tmp_path):
    file = variant(tmp_path, "range-from-clip", "K", "t")
    block = cgpo.export(cgpo.certify(file, "u = [1, -1, 0.5][t]"), "rddl")
    (tmp_path / "all.rddl").write_text(file.read_text() + block)
    assert list(make_env([tmp_path / "all.rddl"]).model.policy.cpfs) == ["u", "cgpo-step'"]


@pytest.mark.parametrize(
    ("vector", "start", "is_valid"),
    [
        ("Multinomial[?k](N, s(_))", (0.1, 0.2, 0.7), True),
        ("Multinomial[?k](N, s(_))", (0.1, 0.2, 0.1), False),
        ("Multinomial[?k](N, s(_))", (0.5, 0.7, -0.2), False),
        ("(Discrete_{?j : k}(s(?j))) == ?k", (0.1, 0.2, 0.1), False),
        ("Bernoulli(1 / s(?k))", (1, 2, 3), True),
        ("Bernoulli(1 / s(?k))", (0.5, 2, 3), False),
        ("if (n > 9) then Bernoulli(s(?k)) else false", (1, 2, 3), True),
    ],
)
def test_parameters_that_pyrddlgym_refuses_are_a_violation(vector, start, is_valid, tmp_path):
    given = " ".join(f"s({name}) = {float(x)};" for name, x in zip("abc", start, strict=True))
    text = VECTORS.replace("VECTOR", vector).replace("MATRIX", "0.0").replace("s(c) = 0.7;", given)
    (path := tmp_path / "draws.rddl").write_text(text)
    env = make_env([path])
    env.reset(seed=0)
    with contextlib.nullcontext() if is_valid else pytest.raises(Exception, match="must"):
        env.step({})
    result = cgpo.certify(path, "u = False", objective="worst")
    assert (result.status != "violation") == is_valid
