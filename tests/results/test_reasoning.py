"""A result says how its bound was proven."""

import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain


def tank(horizon):
    """A step earns the level of 2, less the distance of the valve from 1."""
    domain = Domain("tank", horizon=horizon)
    level, valve = domain.state("level", 2.0), domain.action("valve", 0, 2)
    domain.next(level, 2.0)
    domain.precondition(valve <= level)
    domain.reward(level - abs(valve - 1))
    return domain


def test_a_bound_in_two_parts_gives_both():
    result = cgpo.certify(tank(400), "valve = 0.5", solver="open")
    bounds = {lemma.about: lemma.bound for lemma in result.proof}
    assert bounds == {"legality": None, "loss": -600, "plans": pytest.approx(800)}
    assert "never violates and earns at least 600." in result.reasoning
    assert "no plan earns more than 800" in result.reasoning


def test_the_inner_program_is_named_with_its_solver():
    result = cgpo.certify("inventory", "order = 4 - stock", solver="highs", method="paper")
    assert result.reasoning.endswith(
        "By a program over the whole episode (highs), the regret is at most 33."
    )


def test_the_words_reach_the_terminal_the_file_the_report_and_a_resumed_run(command, tmp_path):
    run, page = tmp_path / "run.json", tmp_path / "run.html"
    shown = command("solve", "inventory", "--policy=C", f"--out={run}", "--verbose").stdout
    words = cgpo.load_run(run).reasoning
    cgpo.report(run, out=page)
    assert words.startswith("By dynamic programming")
    assert words in " ".join(shown.split())
    assert words.split(", ")[-1] in page.read_text()
    assert cgpo.solve(resume=run).reasoning == words


def test_without_a_bound_there_is_nothing_to_say():
    result = cgpo.certify(tank(3), "valve = 1 / (level - 2)")
    assert (result.status, result.reasoning) == ("violation", "")
