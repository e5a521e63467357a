"""Every name, argument, flag and hook of a release is still offered."""

import json
import operator
from pathlib import Path

import pytest

from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from tests.released.surface import arguments, surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
#: What docs/hooks.md promised of `Search` at 4a1ed01, with the arguments of the methods.
SEARCH = {
    **dict.fromkeys(
        "problem template has_class options rng candidate plan_ceiling best upper_bound "
        "lower_bound target closed faults bounders provers has_exact_prover solver_is_automatic "
        "clock.elapsed clock.remaining clock.limit pool.arrays pool.planner pool.repairer".split()
    ),
    "clock.check": [],
    "pool.add": ["start", "noise", "plan=None"],
    "pool.regrets": ["policy"],
    "pool.worst": ["policy"],
    "pool.sample": ["rng", "count"],
    "regrets": ["weights"],
    "propose": ["weights"],
    "certify": ["seconds=None", "quick=False"],
    "solve_outer": ["scenarios=None", "seconds=None", "node_limit=None"],
    "improve_plan": ["index", "node_limit=None"],
    "plan_is_settled": ["index"],
    "raise_lower_bound": ["bound", "by"],
    "note": ["text"],
    "guarded": ["who"],
}


def takes_old_calls(old, new):
    """Whether each argument kept its name, place and default, and every new one is optional."""
    new = [x.partition("=")[0] if x.partition("=")[0] in old else x for x in new]  # it may gain one
    by_place = [each for each in old if not each.startswith("*")]
    return (
        new[: len(by_place)] == by_place
        and set(old) <= set(new)
        and all("=" in each for each in set(new) - set(old))
    )


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_that_was_released_is_still_there(release):
    then, now = json.loads(release.read_text()), surface()
    assert [name for name in then if name not in now] == []
    assert [name for name in then if not takes_old_calls(then[name], now[name])] == []


def test_search_keeps_its_documented_members():
    problem = load_problem("inventory", {})
    search = Search(problem, load_template(problem, "C", {}), Options(), Clock(60))
    for path, old in SEARCH.items():
        member = operator.attrgetter(path)(search)
        assert old is None or takes_old_calls(old, arguments(member)), path


@pytest.mark.parametrize(
    "new",
    [["b=1", "a", "*c=2"], ["a", "b=2", "*c=2"], ["a", "b=1"], ["a", "b=1", "*c=2", "*d"]],
    ids=["moved", "another default", "dropped", "newly required"],
)
def test_a_break_is_noticed(new):
    assert not takes_old_calls(["a", "b=1", "*c=2"], new)
