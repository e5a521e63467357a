"""The parts of the search over shapes, against the printed rules in the reference simulator."""

import random

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.engine.objectives import load_objective
from cgpo_framework.model.timeline import with_clock
from cgpo_framework.plugin import Printer, ShapeRequest, draw_episodes
from cgpo_plugins.search.shapes.cleaning import Cleaner
from cgpo_plugins.search.shapes.edits import Editor
from cgpo_plugins.search.shapes.machines import Compiled, Reference
from cgpo_plugins.search.shapes.samples import Sample
from cgpo_plugins.search.shapes.sites import Visits
from cgpo_plugins.search.shapes.space import Space
from cgpo_plugins.search.shapes.trees import Head, Sum, all_numbers, operation, with_numbers
from cgpo_plugins.search.shapes.writing import with_holes
from tests.support.paths import EXAMPLES, MODELS


def space_of(problem, max_size=40, **given):
    loaded = with_clock(load_problem(problem, {"objective": "mean", "horizon": 8, **given}))
    return Space(ShapeRequest(loaded, load_objective("mean"), 0, 1e-3, max_size, False, {}))


def workshop():
    """Objects with constants, a quota, an enum, and a real action after a whole one."""
    domain = cgpo.Domain("workshop", horizon=8)
    mode, spares = (
        domain.action("mode", kind=["off", "eco", "full"]),
        domain.action("spares", 0, 3, kind=int),
    )
    heat, weather = (
        domain.action("heat", -1, 2),
        domain.state("weather", "dry", kind=["dry", "wet"]),
    )
    domain.next(weather, domain.noise("rain", "bernoulli", p=0.4) + 0 * weather)
    fixes = []
    for name, price in zip("abc", (1.0, 2.5, 4.0), strict=True):
        wear = domain.state("wear", (0.0, 1.0), objects=[name])
        fixes.append(domain.action("fix", kind=bool, default=False, objects=[name]))
        shock = domain.noise("shock", "uniform", low=0, high=1, objects=[name])
        domain.next(wear, cgpo.where(fixes[-1], 0, wear + shock * (1 + mode) - 0.1 * heat))
        domain.reward(
            mode - domain.constant("price", price, objects=[name]) * wear - fixes[-1] * spares
        )
    domain.precondition(cgpo.total(fixes) <= 1)
    return domain


def random_genomes(machine, count):
    """A walk of edits from the default actions."""
    space, rng, choices = machine.space, np.random.default_rng(0), random.Random(0)
    sample, found = Sample(machine, rng, 16), [space.idle]
    while len(found) < count:
        parent = choices.choice(found[-3:])
        child = Editor(space, parent, Visits(sample, parent, rng), choices).child(found)
        found += [child] * (space.size(child) <= space.max_size and child not in found)
    return found


@pytest.mark.parametrize("problem", [workshop, MODELS / "serial.py", MODELS / "dual_sourcing.py"])
def test_the_interpreter_gives_what_the_printed_rule_gives(problem):
    space = space_of(problem)
    machine, plain = Compiled(space), Reference(space)
    start, noise = next(draw_episodes(space.simulator, np.random.default_rng(1), 64, True))
    genomes, loaded = random_genomes(machine, 240)[::6], machine.load(start, noise)
    returns = machine.run(genomes, loaded, range(64 // machine.lanes))[0]
    assert len(np.unique(returns.sum(axis=1))) > 10
    for genome, found in zip(genomes, returns, strict=True):
        template = load_template(space.problem, with_holes(space, genome), {})
        policy = cgpo.Policy(space.problem, [str(template.policy(template.defaults))])
        assert found == pytest.approx(policy.simulator.run(start, noise).returns), str(policy)
    assert plain.run(genomes[-3:], (start, noise), range(4))[0] == pytest.approx(returns[-3:])
    numbers = all_numbers(genomes[-1]) * np.array([[1.0], [0.7]])
    varied, blocks = [with_numbers(genomes[-1], each) for each in numbers], range(1, 2)
    assert np.array_equal(
        machine.vary(genomes[-1], numbers, loaded, blocks), machine.run(varied, loaded, blocks)
    )


def test_the_sums_of_a_serial_chain_are_its_echelon_stocks():
    space = space_of(MODELS / "serial.py")
    show = Printer(space.problem.states)
    sums = {show(each.nodes[0]) for each in space.families[0].features if each.sort == "sum"}
    assert {"x1 + x2", "x1 + x2 + x3 + q3_1", "x3 + q3_1"} <= sums
    assert "x1 + x3" not in sums


def lost_sales():
    """The space, and the position of the inventory position among the features."""
    space = space_of(EXAMPLES / "lost_sales.py", horizon=60)
    return space, [each.sort for each in space.families[0].features].index("sum")


def genome_of(space, tree):
    return space.normal((Head(0, (0,), tree),))


def test_sizes_and_texts_are_as_a_person_would_count_and_write_them():
    space, position = lost_sales()
    up_to, low = Sum(16.7, ((-1.0, position),)), Sum(18.3, ((-3.0, 0),))
    expected = {
        Sum(12.4, ((-0.343, position),)): (3, "?a:12.4 - ?b:0.343*position"),
        operation("min", Sum(5.2), up_to): (4, "min(?a:17 - position, ?b:5)"),
        operation("min", up_to, Sum(99.0)): (2, "?a:17 - position"),
        operation("if", low, up_to, Sum(-60.0)): (6, "?b:17 - position if stock <= ?a:6 else 0"),
        operation("if", Sum(1.0), Sum(0.0), up_to): (0, "0"),
    }
    for tree, (size, text) in expected.items():
        genome = genome_of(space, tree)
        assert (space.size(genome), with_holes(space, genome).split("order = ")[-1]) == (size, text)


def test_cleaning_writes_a_steep_line_as_the_test_that_it_is():
    space, rng = space_of(EXAMPLES / "fixed_cost.py", horizon=200), np.random.default_rng(0)
    genome = genome_of(
        space, operation("min", Sum(35_000.0, ((-5_600.0, 0),)), Sum(40.0, ((-1.0, 0),)))
    )
    cleaned = Cleaner(Sample(Compiled(space), rng, 500), rng, genome).cleaned(genome, 1e9)
    assert with_holes(space, cleaned).endswith("- stock if stock <= ?a:6 else 0")


def test_cleaning_drops_what_is_never_used_and_rounds_the_rest():
    space, position = lost_sales()
    useful = Sum(16.2137, ((-1.00123, position),))
    genome = genome_of(space, operation("if", Sum(-400.0, ((1.0, 0),)), Sum(3.0), useful))
    rng = np.random.default_rng(0)
    cleaner = Cleaner(Sample(Compiled(space), rng, 2_000), rng, genome)
    assert with_holes(space, cleaner.cleaned(genome, 1e9)).endswith("order = ?a:16 - position")
