"""Ways in which setting up a problem or a class could change what a bound is about."""

import math

import attrs
import pytest

import cgpo_framework as cgpo


def filling_tank():
    domain = cgpo.Domain("tank", horizon=2)
    level, sell = domain.state("level", 0, kind=int), domain.action("sell", 0, kind=int)
    domain.precondition(sell <= level)
    domain.next(level, level + 1)
    domain.reward(sell)
    return domain


@pytest.mark.parametrize(
    ("change", "regret"),
    [
        ({"horizon": 10}, 36),
        ({"init": {"level": 5}}, 9),
        ({"horizon": 3, "init": {"level": (0, 4)}}, 12),
    ],
    ids=str,
)
def test_a_range_that_preconditions_imply_follows_changes_to_a_saved_problem(change, regret):
    short = cgpo.certify(filling_tank, "sell = min(level, 1)")
    changed = cgpo.certify(from_run=short, **change)
    assert (changed.upper_bound, cgpo.verify(changed).verdict) == (regret, "confirmed")


def test_verify_derives_an_implied_range_again(tmp_path):
    result = cgpo.certify(filling_tank, "sell = min(level, 1)", horizon=10, action={"sell": (0, 1)})
    actions = (attrs.evolve(result.problem.actions[0], implied=(False, True)),)
    stale = attrs.evolve(result, problem=attrs.evolve(result.problem, actions=actions))
    stale.save(tmp_path / "run.json")
    assert (stale.upper_bound, cgpo.verify(tmp_path / "run.json").verdict) == (0, "refuted")


def test_a_geometric_draw_with_a_sure_success_is_one():
    domain = cgpo.Domain("sure", horizon=1)
    guess = domain.action("guess", 0, 5)
    domain.reward(-abs(guess - domain.noise("tries", "geometric", p=1)))
    assert cgpo.certify(domain, "guess = 0").upper_bound == pytest.approx(1)


def gate(limited):
    domain = cgpo.Domain("gate", horizon=2)
    opened = domain.state("opened", False, kind=bool)
    unlock, ship = domain.action("unlock", kind=bool), domain.action("ship", 0, 12, kind=int)
    domain.next(opened, unlock)
    domain.reward(limited(domain, ship, cgpo.where(opened, math.inf, 2)))
    return domain


@pytest.mark.parametrize(
    "limited",
    [
        lambda domain, ship, most: cgpo.minimum(ship, most),
        lambda domain, ship, most: cgpo.minimum(ship, cgpo.maximum(most, 1)),
        lambda domain, ship, most: cgpo.where(ship > most, 0, ship),
        lambda domain, ship, most: domain.precondition(ship <= most) or ship,
    ],
)
def test_a_capacity_may_be_infinite_in_one_case(limited):
    assert cgpo.certify(gate(limited), "unlock = False; ship = 2").upper_bound == 10


def test_other_arithmetic_on_infinity_is_refused():
    with pytest.raises(cgpo.InputError, match="infinite constant"):
        cgpo.certify(gate(lambda _, ship, most: cgpo.minimum(ship, most - 1)), "unlock=0; ship=2")


def imitating(name, target, highest=6):
    domain = cgpo.Domain("imitate", horizon=1)
    x, a = domain.state(name, (0, highest), kind=int), domain.action("a", 0, 20, kind=int)
    domain.next(x, x)
    domain.reward(-abs(a - target(x)))
    return domain


@pytest.mark.parametrize("name", ["intercept", "low", "high", "value", "feature"])
@pytest.mark.parametrize("policy", ["S", "Q", "N", "PWL1-L", "PWQ1-S", "TREE1-L"])
def test_a_states_name_does_not_change_a_class(name, policy):
    def boxes(state):
        found = cgpo.inspect(imitating(state, abs), policy, solver="scip")["policy"]
        return [(each["low"], each["high"]) for each in found["parameters"]]

    assert boxes(name) == boxes("x")


def test_a_state_called_intercept_gets_a_slope_of_its_own():
    assert cgpo.solve(imitating("intercept", lambda x: 2 * x + 4), "L").upper_bound == 0


@pytest.mark.parametrize(
    "term",
    ["?w*x*log(x)", "log(x)*(x*?w + ?v*x)", "abs(?w*x)*log(x)", "log(x)**?w", "(?w*x)**2*log(x)"],
)
def test_a_class_is_defined_wherever_its_members_are(term):
    rule = f"a = ?b + {term} if x >= ?t else 1"
    result = cgpo.solve(imitating("x", lambda x: 5, 2), rule, box={"": (-5, 5)}, time_limit=30)
    assert (result.upper_bound, result.lower_bound) == (0, 0)


def test_an_action_without_a_rule_is_not_moved_into_what_preconditions_allow():
    domain = cgpo.Domain("pay", horizon=2)
    due = domain.state("due", 5, kind=int)
    pay, other = domain.action("pay", high=9, kind=int, default=0), domain.action("other", 0, 1)
    domain.next(due, due)
    domain.precondition(pay >= due)
    domain.reward(other - pay)
    assert cgpo.certify(domain, "other = 1").status == "violation"


def test_a_domains_notes_outlive_a_run_file(tmp_path):
    domain = filling_tank()
    domain.note("The tank leaks.")
    cgpo.certify(domain, "sell = 0", out=tmp_path / "run.json")
    assert "The tank leaks." in cgpo.certify(from_run=tmp_path / "run.json").notes


def test_an_enums_value_may_start_with_an_at_sign():
    domain = cgpo.Domain("modes", horizon=2)
    mode = domain.state("mode", "@x", kind=["x", "@x"])
    pick = domain.action("pick", kind=["x", "@x"], default="@x")
    domain.reward(domain.next(mode, pick) + mode)
    result = cgpo.solve(domain, "C", objective="worst")
    assert result.policy({"mode": "@x"}) == {"pick": "@x"}
    assert cgpo.certify(domain, result.policy.rules, objective="worst").witnessed == -4


@pytest.mark.parametrize("command", [cgpo.solve, cgpo.certify, cgpo.compare])
@pytest.mark.parametrize("policy", [lambda state: {"order": 3}, {"order": 3}, [3]])
def test_a_policy_that_is_not_text_gets_the_cure(command, policy):
    with pytest.raises(cgpo.InputError, match="Give text, such as"):
        command("inventory", policy)


@pytest.mark.parametrize("options", [{}, {"instance": 1}])
def test_an_environment_as_the_problem_gets_the_cure(options):
    import gymnasium

    with pytest.raises(cgpo.InputError, match="Write it as a Domain"):
        cgpo.solve(gymnasium.make("CartPole-v1"), "C", **options)
