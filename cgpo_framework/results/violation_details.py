"""By how much a constraint is broken, and with which values."""

import numpy as np

from cgpo_framework.engine.records import Scenario
from cgpo_framework.errors import shorten
from cgpo_framework.graph.definedness import NO_POSITION
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.printing import RulePrinter
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.traversal import conjuncts, inputs, substitute, walk
from cgpo_framework.graph.variables import Variable, exprs
from cgpo_framework.policy.policy import Policy
from cgpo_framework.results.explanation import show

#: The values that are listed, and the operations in a test that is written out.
_MOST_VALUES, _MOST_NODES = 8, 30


def violation_details(policy: Policy, scenario: Scenario) -> str:
    """A sentence on the first broken check; empty if it is the return that overflows."""
    problem = policy.problem
    run = policy.simulator.run(scenario.start, scenario.noise, record=True)
    if not len(broken := np.argwhere(run.broken)):
        return ""
    time, check = broken[0][0], policy.simulator.step.checks[broken[0][1]]
    variables = [*problem.named_states, *problem.actions, *problem.draws]
    state = problem.with_observations(run.states[time])
    numbers = [*state, *run.actions[time], *scenario.noise[time]]
    seen = [*state, *run.actions[time], *run.noise[time]]
    after = dict(zip(exprs(problem.states), problem.transitions, strict=True))

    def value(node: Expr) -> float:
        return float(Tape([node], exprs(variables))(numbers)[0])

    def now(node: Expr) -> Expr:  # an invariant speaks of the state after the step
        return substitute([node], after)[0] if check.label.startswith("invariant") else node

    written = [x for x in (*problem.preconditions, *problem.invariants) if x.label == check.label]
    tests = [part for each in written for part in conjuncts(each.as_read) if not value(now(part))]
    # A draw is written by its value, as the domain sees it.
    named = {
        new: x.expr for x, new in zip(problem.draws, problem.noise_values, strict=True) if new.args
    }
    named |= {new: name for name, new in problem.observed_values.items() if new.args}
    cause, read = "", set(exprs(variables)).difference(exprs(problem.drawn_starts))
    for test in tests[:1]:
        read = set(inputs(*substitute([now(test)], named)))
        if test.op in ("le", "lt", "eq"):
            sides = [value(now(each)) for each in test.args]
            cause = _missed(variables, substitute([test], named)[0], sides)
    step = policy.simulator.step
    for node in (
        walk([step.reward, *step.states, *step.actions]) if "defined" in check.label else ()
    ):
        if node.op == "where" and node.args[2] is NO_POSITION and not value(node.args[0]):
            cause = "A position in lookup() is outside its array."
            break
        if node is NO_POSITION.args[0]:
            continue
        if (domain := node.args and OPERATIONS[node.op].domain) or node.op == "div":
            args = [value(arg) for arg in node.args]
            if not (domain(*map(np.float64, args)) if domain else args[1]):
                what = "a quotient" if node.op == "div" else node.op.replace("_", " ")
                cause = f"There is no value for {what} of {' and '.join(map(show, args))}."
                break
    pairs = [(x, y) for x, y in zip(variables, seen, strict=True) if x.expr in read]
    listed = [f"{x.heading} = {show(y if x.role == 'draw' else x.decode(y))}" for x, y in pairs]
    more = f" and {len(listed) - _MOST_VALUES} more" * (len(listed) > _MOST_VALUES)
    given = f"That step has {', '.join(listed[:_MOST_VALUES])}{more}." * bool(listed)
    return f"{cause} {given}".strip()


def _missed(variables: list[Variable], test: Expr, sides: list[float]) -> str:
    is_short = len(walk([test])) <= _MOST_NODES and test.op != "const"
    text = shorten(RulePrinter(variables)(test)) if is_short else "its limit"
    low, high = sides[::-1] if test.args and test.args[0].op == "const" else sides
    return f"It misses {text} by {show(abs(high - low))}: {show(low)} against {show(high)}."
