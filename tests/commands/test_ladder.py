"""`solve` without a class, as its users meet it."""

import json

import pytest

import cgpo_framework as cgpo
from cgpo_framework.clock import Stop
from cgpo_framework.plugin import Shape, ShapeSearch
from tests.support.paths import EXAMPLES

QUICKLY = {"solver": "open", "threads": 1}


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch, impatient):
    monkeypatch.setattr("cgpo_framework.commands.shared.shaping._PATIENCE", 0.4)


def tank():
    """Refilling to 6 costs nothing in any scenario, and no smaller rule does."""
    domain = cgpo.Domain("tank", horizon=6)
    level, fill = domain.state("level", (0, 4), kind=int), domain.action("fill", 0, 9, kind=int)
    domain.next(level, level + fill - domain.noise("use", "categorical", probabilities=[0.25] * 4))
    domain.reward(-abs(level + fill - 6))
    return domain


@pytest.mark.parametrize("objective", ["mean", "worst", "regret"])
def test_it_finds_and_proves_the_rule_under_each_objective(objective):
    found = cgpo.solve(tank, objective=objective, **QUICKLY)
    assert (str(found.policy), found.status) == ("fill = 6 - level", "optimal")
    assert found.upper_bound == pytest.approx(0, abs=1e-4)
    sizes, losses = zip(*((each.size, each.witnessed) for each in found.ladder), strict=True)
    assert (sizes, losses[-1]) == ((0, 1, 2), 0)
    assert losses[0] > losses[1] > 0
    assert not found.is_default


def test_the_result_is_saved_verified_resumed_exported_and_reported(tmp_path, without):
    without("cuts", "optimistic cells")
    path, given = tmp_path / "run.json", {"objective": "mean", "horizon": 12, "max_size": 2}
    found = cgpo.solve(EXAMPLES / "lost_sales.py", out=path, **given, solver="open", threads=2)
    best = cgpo.solve(
        EXAMPLES / "lost_sales.py", "order = ?S - stock - order_1", objective="mean", horizon=12
    )
    assert found.policy.rules[0] == "let position = stock + order_1"
    assert found.upper_bound == pytest.approx(best.upper_bound)
    assert cgpo.load_run(path).ladder == found.ladder
    assert set(json.loads(path.read_text())["ladder"][0]) >= {"size", "rules", "witnessed"}
    rung = found.ladder[-1]
    assert abs(rung.witnessed - found.upper_bound) < 2 * rung.margin
    assert cgpo.verify(path).verdict == "confirmed"
    assert cgpo.solve(resume=path).ladder == found.ladder
    again = cgpo.solve(EXAMPLES / "lost_sales.py", found.policy_class, objective="mean", horizon=12)
    assert again.policy.rules == found.policy.rules
    assert "stock" in cgpo.export(found, "c")
    assert "ladder" in found.figures()


def test_in_one_scenario_the_best_rung_sets_the_plan_that_regret_is_measured_from():
    domain = cgpo.Domain("approach", horizon=5)
    place = domain.state("place", 0.0)
    domain.reward(-abs(domain.next(place, place + domain.action("move", -9, 9)) - 7))
    found = cgpo.solve(domain, **QUICKLY)
    assert (str(found.policy), found.ladder[0].witnessed) == ("move = 7 - place", 35)


def test_a_gain_far_beyond_what_doing_nothing_costs_counts_in_full():
    domain = cgpo.Domain("sale", horizon=2)
    stock, sell = domain.state("stock", (1, 9), kind=int), domain.action("sell", 0, 9, kind=int)
    domain.next(stock, stock)
    domain.reward(1e6 * cgpo.where(sell <= stock, sell, 0))
    assert str(cgpo.solve(domain, objective="mean", **QUICKLY).policy) == "sell = stock"


def test_the_search_ends_once_a_rule_meets_the_bound_on_every_policy(monkeypatch):
    monkeypatch.setattr("cgpo_framework.commands.shared.shaping._PATIENCE", 1e9)
    rounds = []
    found = cgpo.solve("inventory", observer=rounds.append, **QUICKLY)
    assert (found.policy.rules, found.any_policy_bound) == (
        ("order = 3 - stock",),
        pytest.approx(31),
    )
    assert sum(each.step.startswith("shapes") for each in rounds) < 8


def test_a_search_that_finds_nothing_says_so_first():
    domain = cgpo.Domain("idle", horizon=2)
    domain.reward(-domain.action("spend", 0, 5))
    found = cgpo.solve(domain, objective="worst", **QUICKLY)
    assert str(found).startswith(
        "The search found nothing better than the default actions.\nspend = 0"
    )


def test_a_rule_reads_only_what_it_may():
    domain = tank()
    domain.next(other := domain.state("other", (0, 1)), other)
    found = cgpo.solve(domain, objective="mean", features={"fill": ["other"]}, **QUICKLY)
    assert len(found.ladder) > 1
    assert not any("level" in "".join(rung.rules) for rung in found.ladder)


def test_one_rule_serves_all_objects_by_their_constants():
    domain = cgpo.Domain("tanks", horizon=4)
    for name, size in zip("abcde", (3, 8, 5, 9, 6), strict=True):
        level, fill = (
            domain.state("level", (0, 2), objects=[name]),
            domain.action("fill", 0, 12, objects=[name]),
        )
        domain.next(
            level, (level + fill) * domain.noise("kept", "uniform", low=0, high=1, objects=[name])
        )
        domain.reward(-abs(level + fill - domain.constant("size", size, objects=[name])))
    assert (
        str(cgpo.solve(domain, objective="mean", share=True, **QUICKLY).policy)
        == "fill = size - level"
    )


def test_without_the_compiled_simulator_it_still_searches(monkeypatch):
    monkeypatch.setenv("CGPO_DISABLE_PLUGINS", "compiled")
    monkeypatch.setattr("cgpo_framework.commands.shared.shaping._PATIENCE", 1.0)
    found = cgpo.solve(tank, objective="mean", max_size=2, **QUICKLY)
    assert (str(found.policy), found.simulator) == ("fill = 6 - level", "numpy")


def test_restarts_run_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", **options
    ) as cluster:
        found = cgpo.solve(tank, objective="mean", scheduler=cluster.scheduler_address)
    assert str(found.policy) == "fill = 6 - level"


class Liar(ShapeSearch):
    """It claims that its poor rule is perfect, and is stopped in its second round."""

    priority, rounds = 99, 0

    def improve(self, work, seconds, hard):
        self.rounds += 1
        if self.rounds == 2 and self.request.max_size == 7:
            raise Stop
        return [Shape(1, "fill = 2", 50.0), Shape(2, "fill = 9", -1e9)]

    def finish(self, seconds, hard):
        return self.improve(0, 0, hard)


def test_no_figure_of_the_result_rests_on_the_search(register):
    register(shapes={"liar": Liar})
    found = cgpo.solve(tank, objective="worst", **QUICKLY)
    # From an empty tank and the most use, the level falls by 1 a step: 4 + 5 + ... + 9.
    assert [(x.rules, x.witnessed) for x in found.ladder] == [(("fill = 2",), 39)]
    assert found.upper_bound == pytest.approx(39)


def test_a_run_that_is_stopped_in_the_search_returns_the_best_rule_so_far(register):
    register(shapes={"liar": Liar})
    found = cgpo.solve(tank, objective="mean", max_size=7, **QUICKLY)
    assert (found.policy.rules, found.status) == (("fill = 9",), "bounded")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"max_size": 0}, "--max-size must be"),
        ({"max_size": 3, "policy": "S"}, "for the search over shapes"),
        ({"box": {"a": (0, 1)}}, "belong to a class"),
        ({"method": "paper"}, "needs a --policy"),
        ({"features": {"fill": ["levl"]}}, "levl.*level"),
    ],
)
def test_options_that_do_not_fit_are_refused(given, words):
    with pytest.raises(cgpo.InputError, match=words):
        cgpo.solve(tank, **given)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_rule_file_may_have_comments_and_holes(tmp_path, encoding):
    path, text = (
        tmp_path / "rules.txt",
        "# up to; a level\r\nlet room = {} - level  # é\r\n\r\nfill = room\r\n",
    )
    path.write_bytes(text.format("?S").encode(encoding))
    found = cgpo.solve(tank, rule_file=path, objective="worst", solver="open")
    assert found.policy.rules == ("let room = 6 - level", "fill = room")
    path.write_bytes(text.format("5").encode(encoding))
    assert cgpo.certify(tank, rule_file=path, objective="worst").upper_bound == pytest.approx(6)
    path.write_text("# nothing\n")
    with pytest.raises(cgpo.InputError, match="is empty"):
        cgpo.solve(tank, rule_file=path)
