"""What the functions return or raise can cross to another process."""

import copy
import pickle
import subprocess
import sys

import pytest

import cgpo_framework as cgpo

COPIES = pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])


@COPIES
def test_a_result_and_its_parts(inventory_run, copied):
    inventory_run.policy({"stock": 1})  # fills its caches
    found = copied(inventory_run)
    assert found.to_dict() == inventory_run.to_dict()
    assert found.problem is found.policy.problem is found.template.problem
    assert copied(inventory_run.policy)({"stock": 1}) == inventory_run.policy({"stock": 1})


@COPIES
def test_a_deep_graph_with_time_and_a_table(copied):
    domain = cgpo.Domain("deep", horizon=3)
    value, a = domain.series("price", [1.0, 2.5, 4.0]), domain.action("a", 0, 9)
    for _ in range(600):
        value = abs(value - 1e-3)
    domain.reward(-abs(a - value))
    result = cgpo.certify(domain, "a = t", objective="worst")
    assert copied(result).to_dict() == result.to_dict()
    result.policy.sample_action({})
    assert copied(result.policy).sample_action({}) == {"a": 1}


@COPIES
def test_the_other_results(inventory_run, copied):
    plain = cgpo.simulate(inventory_run, 10), cgpo.verify(inventory_run), cgpo.inspect("inventory")
    assert copied(plain) == plain
    assert copied(cgpo.plugins()) == cgpo.plugins()
    comparison = cgpo.compare("inventory", ["C"], horizon=2, jobs=1)
    assert copied(comparison).table() == comparison.table()


@COPIES
def test_errors(inventory_run, copied):
    for kind in (cgpo.CgpoError, cgpo.InputError, cgpo.SolverError, cgpo.TimeLimitError):
        assert repr(copied(kind("why"))) == repr(kind("why"))
    stop = copied(cgpo.Interrupted("terminated", inventory_run))
    assert (stop.reason, stop.result.guarantee) == ("terminated", inventory_run.guarantee)


def test_a_fresh_process_reads_a_result(inventory_run):
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).policy({'stock': 1}))"
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps(inventory_run),
        capture_output=True,
        check=True,
    )
    assert done.stdout.decode().strip() == str(inventory_run.policy({"stock": 1}))
