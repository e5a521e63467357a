import highspy
import pytest

import cgpo_framework as cgpo

DYNAMICS = {"L": lambda x, y: x + y, "P": lambda x, y: x * y * y, "N": lambda x, y: cgpo.sin(x) + y}
#: The paper's Table 1 for linear dynamics, as (inner, outer).
TABLE = {
    **dict.fromkeys(["PWS1-C", "PWS2-D"], ("MILP", "MILP")),
    **dict.fromkeys(["PWL1-C", "PWL1-D"], ("MILP", "MIBCP")),
    **dict.fromkeys(["S", "L", "PWS1-S", "PWS1-L", "PWL1-S", "PWL1-L"], ("MILP", "PP")),
    **dict.fromkeys(["PWS1-P2", "PWL1-P3", "PWP1-P2", "Q"], ("PP", "PP")),
    "PWN1-N": ("MINLP", "MINLP"),
}


def problem(dynamics, reward=lambda x: -abs(x), horizon=4):
    domain = cgpo.Domain("table", horizon=horizon)
    x, y, a = domain.state("x", (0, 1)), domain.state("y", (0, 1)), domain.action("a", -1, 1)
    domain.next(y, y + a)
    domain.reward(reward(domain.next(x, DYNAMICS[dynamics](x, y) + a)))
    return domain


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize("policy", TABLE)
def test_table_1(policy, dynamics):
    found = cgpo.inspect(problem(dynamics), policy, values={"a": [-1, 0, 1]}, solver="highs")
    expected = {"L": TABLE[policy], "P": ("PP", "PP"), "N": ("MINLP", "MINLP")}[
        "N" if policy == "PWN1-N" else dynamics
    ]
    assert (found["inner"]["class"], found["outer"]["class"]) == expected


def test_quadratic_rewards():
    found = cgpo.inspect(problem("L", lambda x: -(x**2)), "C")
    assert (found["inner"]["class"], found["outer"]["class"]) == ("MIQP", "QCQP")


def test_the_written_program_has_the_stated_size_and_the_policys_regret(tmp_path):
    found = cgpo.inspect(
        "inventory", "order = 4 - stock", solver="highs", write_inner=tmp_path / "inner.mps"
    )
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 1)
    highs.readModel(str(tmp_path / "inner.mps"))
    highs.run()
    size = found["inner"]["size"]
    assert (highs.getNumCol(), highs.getNumRow()) == (
        size["binary"] + size["integer"] + size["real"],
        size["linear"],
    )
    assert abs(highs.getObjectiveValue()) == pytest.approx(33)


def test_which_solvers_can_take_a_program(tmp_path):
    found = cgpo.inspect("vtol", "L", solver="open", write_outer=tmp_path / "outer.cip")
    assert found["outer"]["solvers"] == ["scip"]
    assert "cos" in found["outer"]["refusals"]["highs"]
    assert "cos(" in (tmp_path / "outer.cip").read_text()
