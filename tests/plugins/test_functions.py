"""Networks and trees from elsewhere, against onnxruntime, scikit-learn and plain sampling."""

import pickle
import subprocess
import warnings

import numpy as np
import onnx
import onnxruntime
import pytest
from sklearn import ensemble, neural_network, pipeline, preprocessing, svm, tree

import cgpo_framework as cgpo
from cgpo_framework import Domain, InputError, load_function
from cgpo_framework.commands.shared.executors import Crew
from cgpo_framework.plugin import Tape, Variable, enclose, walk, without_functions
from cgpo_plugins.bounders.affine import AffineBounder
from cgpo_plugins.provers.reachability import split_starts
from tests.soundness.fitted import check_fitted, generate_function
from tests.support.networks import onnx_model
from tests.support.paths import EXAMPLES
from tests.support.searches import search_for

RNG = np.random.default_rng(0)
W = {"w": (3, 5), "b": (5,), "v": (2, 5), "c": (2,), "m": (1, 1, 1, 3), "k": (5, 1, 1, 3)}
W |= {"l": (2, 5, 1, 1), "q": (2, 1, 2, 2)}
W = {name: RNG.normal(size=shape) for name, shape in W.items()} | {"s": np.array([-1, 3])}
LAST = ("Gemm", [".", "v", "c"], {"transB": 1, "alpha": 0.5, "beta": 2.0})
DENSE = [("MatMul", [".", "w"], {}), ("Add", ["b", "."], {}), ("Relu", ["."], {}), LAST]
FILES = {
    "dense": (DENSE, ["batch", 3], 17),
    "as Conv": (
        [
            ("Sub", [".", "m"], {}),
            ("Conv", [".", "k", "b"], {"kernel_shape": [1, 3]}),
            ("Sigmoid", ["."], {}),
            ("Conv", [".", "l", "c"], {}),
            ("Tanh", ["."], {}),
            ("Flatten", ["."], {}),
        ],
        [1, 1, 1, 3],
        8,
    ),
    "a true Conv": (
        [("Conv", [".", "q"], {"pads": [1, 0, 0, 1], "strides": [2, 1], "dilations": [1, 2]})],
        [1, 1, 3, 4],
        11,
    ),
    "scaled": ([("Div", [".", "m"], {}), ("Reshape", [".", "s"], {}), *DENSE], [1, 1, 1, 3], 13),
}
WORST = {"objective": "worst", "solver": "open", "p": 1}


def saved(tmp_path, nodes, shape=(1, 3), opset=13):
    onnx.save(onnx_model(nodes, shape, W, opset), tmp_path / "net.onnx")
    return tmp_path / "net.onnx"


@pytest.mark.parametrize("name", FILES)
def test_onnx_files_give_what_onnxruntime_does(name, tmp_path):
    path, shape = saved(tmp_path, *FILES[name]), [1, *FILES[name][1][1:]]
    points = RNG.normal(size=(20, *shape)).astype(np.float32)
    session = onnxruntime.InferenceSession(path)
    theirs = np.array([session.run(None, {"v0": each})[0].ravel() for each in points])
    assert load_function(path).values(points.reshape(20, -1)) == pytest.approx(theirs, abs=2e-5)


def test_opset_6_broadcasts_from_an_axis():
    nodes = [("Conv", [".", "k"], {}), ("Add", [".", "b"], {"broadcast": 1, "axis": 1})]
    found = load_function(onnx_model(nodes, [1, 1, 1, 3], W, 6)).values(np.ones((1, 3)))
    assert found[0] == pytest.approx(W["k"].sum(axis=(1, 2, 3)) + W["b"], abs=1e-6)


@pytest.mark.parametrize(
    ("nodes", "shape", "message"),
    [
        ([*DENSE, ("Softmax", ["."], {})], (1, 3), "the operator Softmax"),
        (DENSE, (1, 4), r"MatMul '' cannot take the shapes \(1, 4\) and \(3, 5\)"),
        ([("Relu", ["."], {}), ("Add", [".", "v0"], {})], (1, 3), "skips a layer"),
        ([("Mul", [".", "."], {})], (1, 3), "both vary"),
        (DENSE, (1, "open"), "not fixed"),
        (DENSE, (1, 10**9), "Fit a smaller network"),
    ],
)
def test_other_graphs_are_refused_by_name(nodes, shape, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_function(saved(tmp_path, nodes, shape))


def test_damaged_large_and_pickled_files_are_refused(tmp_path):
    whole, path = saved(tmp_path, DENSE).read_bytes(), tmp_path / "bad.onnx"
    for data in (whole[:100], b"", b"hello", pickle.dumps(print)):
        path.write_bytes(data)
        with pytest.raises(InputError, match=r"bad\.onnx.*Export"):
            load_function(path)
    path.write_bytes(bytes(20_000_001))
    with pytest.raises(InputError, match="the limit is 20,000,000"):
        load_function(path)
    with pytest.raises(InputError, match="A pickle is never opened"):
        load_function("model.pkl")
    with pytest.raises(InputError, match="Check the path"):
        load_function(tmp_path / "none.onnx")


def plant(horizon=1, kind=float):
    d = Domain("plant", horizon=horizon)
    x, y = d.state("x", (-1, 1)), d.state("y", (-1, 1))
    u = d.action("u", kind=kind) if kind is not float else d.action("u", -99, 99)
    d.next(x, 0.5 * x + 0.1 * u)
    d.next(y, x)
    d.reward(-abs(x))
    return d


MLP = {"hidden_layer_sizes": (5, 4), "max_iter": 30}


@pytest.mark.parametrize(
    ("model", "classes"),
    [
        (tree.DecisionTreeRegressor(max_depth=6), None),
        (ensemble.RandomForestRegressor(4, max_depth=4), None),
        (ensemble.ExtraTreesClassifier(4, max_depth=4), [-3, 2, 7]),
        (tree.DecisionTreeClassifier(), ["up", "down", "stay"]),
        (neural_network.MLPRegressor(activation="logistic", **MLP), None),
        (neural_network.MLPClassifier(**MLP), [0, 1]),
        (neural_network.MLPClassifier(activation="tanh", **MLP), [0, 1, 2]),
        (
            pipeline.make_pipeline(
                preprocessing.StandardScaler(), neural_network.MLPRegressor(**MLP)
            ),
            None,
        ),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_rule_gives_what_scikit_learn_predicts_even_on_a_threshold(model, classes, tmp_path):
    points = np.random.default_rng(1).normal(size=(200, 2))
    targets = np.sin(points @ [2, 1])
    if classes:
        targets = np.array(classes)[((targets + 1) / 2 * len(classes)).astype(int)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(points, targets)
    if hasattr(model, "tree_"):
        edges = model.tree_.threshold[:40, None] + [-3e-8, -1e-12, 0, 1e-12, 3e-8]
        points = np.vstack([points, edges.reshape(-1, 1) * [1, 1]])
    kind = classes if classes and isinstance(classes[0], str) else float
    given = {"functions": {"f": model}, "out": tmp_path / "run.json", "stop": "iterations=1"}
    cgpo.certify(plant(kind=kind), "u = f(x, y)", **given, **WORST)
    policy = cgpo.load_run(tmp_path / "run.json").policy
    if kind is not float:  # its classes are sorted, and the action's values are not
        policy = cgpo.Policy(policy.problem, ["u = argmax(f(x, y))"])
    ours = [policy({"x": x, "y": y})["u"] for x, y in points]
    assert ours == pytest.approx(model.predict(points).tolist(), abs=1e-12)


def test_other_estimators_are_refused():
    with pytest.raises(InputError, match="SVR cannot be read"):
        load_function(svm.SVR())
    with pytest.raises(InputError, match="not fitted"):
        load_function(ensemble.RandomForestRegressor())


@pytest.mark.parametrize("seed", range(25))
def test_bounds_and_the_written_form_agree_with_samples(seed):
    rng, (x, y) = (
        np.random.default_rng(seed),
        (Variable("state", n, float, 0, 0).expr for n in "xy"),
    )
    function, plain = generate_function(rng, outputs=2)
    node = function(x, x * y)[1] - 0.3 * x
    centres, radii = rng.normal(size=(2, 50, 1)), 10 ** rng.uniform(-9, 0.5, (2, 50, 1))
    a, b = centres + radii * rng.uniform(-1.3, 1.3, (2, 50, 100)).clip(-1, 1)
    true = plain(np.stack([a, a * b], -1).reshape(-1, 2))[:, 1].reshape(a.shape) - 0.3 * a
    box = {v: (c - r, c + r) for v, c, r in zip((x, y), centres, radii, strict=True)}
    for low, high in (enclose(walk([node]), box)[node], *AffineBounder().compile([node])(box)):
        assert ((low - 1e-14 <= true) & (true <= high + 1e-14)).all()
    for found in Tape([node, *without_functions([node])], [x, y])([a, b]):
        assert found == pytest.approx(true, abs=1e-11)


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_a_slice_of_the_campaign(seed):
    assert check_fitted(seed, time_limit=1.5)[1] == []


@pytest.fixture(scope="module")
def two_outputs():
    return {"net": generate_function(np.random.default_rng(4), outputs=2)[0]}


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("net(x, y)", r"Pick one, as in net\(...\)\[1\], or argmax"),
        ("net(x, y)[2]", "the outputs 0 to 1"),
        ("net(x)[0]", "takes 2 inputs, and 1 were given"),
        ("net", "Call it"),
        ("other(x, y)", "needs --function"),
    ],
)
def test_a_wrong_call_names_the_cure(rule, message, two_outputs):
    with pytest.raises(InputError, match=message):
        cgpo.certify(plant(), f"u = {rule}", functions=two_outputs)


def test_a_network_in_a_class_is_solved_verified_and_exported(two_outputs, tmp_path):
    rule, out = "u = ?k*net(x, y)[1] + argmax(net(x, y))", tmp_path / "run.json"
    cgpo.solve(
        plant(3), rule, functions=two_outputs, box={"k": (1, 2)}, time_limit=2, out=out, **WORST
    )
    result, scope = cgpo.load_run(out), {}
    assert "net(x, y)[1]" in str(result.policy)
    assert "double precision" in " ".join(result.assumptions)
    assert cgpo.verify(out, solver="open", time_limit=3).verdict != "refuted"
    exec(cgpo.export(result, format="python"), scope)
    state = {"x": 0.3, "y": -0.7}
    assert scope["policy"](state) == pytest.approx(result.policy(state))
    (tmp_path / "policy.c").write_text(cgpo.export(result, format="c"))
    subprocess.run(["cc", "-Wall", "-Werror", "-c", "policy.c"], cwd=tmp_path, check=True)


def test_a_model_may_call_one_in_its_dynamics(two_outputs):
    d = Domain("learned", horizon=3)
    x, u = d.state("x", (0, 1)), d.action("u", -1, 1)
    d.reward(-abs(d.next(x, load_function(two_outputs["net"])(x, u)[0])))
    result = pickle.loads(pickle.dumps(cgpo.solve(d, max_size=2, time_limit=3, **WORST)))
    state, cost = result.worst_scenario.start["x"], 0
    for time in range(3):
        action = result.policy({"x": state, "t": time})["u"]
        state = two_outputs["net"].values(np.array([[state, action]]))[0, 0]
        cost += abs(state)
    assert result.witnessed == pytest.approx(cost)
    assert not [each for each in result.notes if "failed" in each]


@pytest.mark.parametrize("threads", [1, 2])
def test_an_unknown_gain_is_split_and_the_cuts_are_checked(threads, monkeypatch):
    """The sampled worst cost is 2.333, and one zonotope gives more than 2.7."""
    monkeypatch.setattr(split_starts, "_WORTH_SHARING", -1)
    model, rule = EXAMPLES / "pi_loop.py", "u = 2*(1 - reading) + 0.6*integral"
    search, policy = search_for(model, rule, p=1)
    search.workers, prover = Crew(threads, 1, None), search.provers["split starts"]
    proof = prover.bound_loss(policy, 100)
    assert 2.3326 < proof.upper_bound < 2.36
    assert prover.check("loss", policy, proof.evidence, 9).upper_bound == pytest.approx(
        proof.upper_bound, rel=1e-6
    )
    fewer = prover.check("loss", policy, {"cuts": proof.evidence["cuts"][:1]}, 9)
    assert fewer.upper_bound > proof.upper_bound
