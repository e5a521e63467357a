"""Building an action's state-dependent bounds, and the limit on active actions, into a rule."""

from collections.abc import Callable, Sequence

from cgpo_framework.model.expr import FALSE, TRUE, ZERO, Expr, as_expr
from cgpo_framework.model.functions import ceil, clip, floor, maximum, minimum, where
from cgpo_framework.model.graph import conjuncts, inputs, substitute, typed
from cgpo_framework.model.problem import Problem, Variable


def to_action(action: Variable, value: Expr) -> Expr:
    """What any rule's value means: rounded if the action is discrete, then clipped."""
    if action.kind is bool:
        if action.low == action.high:
            return as_expr(bool(action.low))
        return value if value.kind is bool else value > 0.5
    return clip(round(value) if action.kind is int else value, *action.declared)


def legalise(problem: Problem, rules: Sequence[Expr]) -> list[Expr]:
    """Wrap one rule per action so that it keeps the preconditions that bound it alone."""
    place = {action.expr: index for index, action in enumerate(problem.actions)}
    wrapped = list(rules)
    for constraint in problem.preconditions:
        for part in conjuncts(constraint.holds):
            others = [node for node in inputs(part) if node.value[0] != "state"]
            if len(others) == 1 and others[0] in place:
                index = place[others[0]]
                wrapped[index] = _keep(part, problem.actions[index], wrapped[index])
    if problem.max_active is not None:
        count, free = ZERO, as_expr(problem.max_active > 0)
        for index, action in enumerate(problem.actions):
            rest = typed(action.kind, action.default or 0.0)
            chosen = to_action(action, wrapped[index])
            active = chosen != rest
            if action.kind is bool:
                wrapped[index] = chosen | ~free if rest.value else chosen & free
            else:
                wrapped[index] = where(free, wrapped[index], rest)
            count = count + active
            free = free & ~active if problem.max_active == 1 else count < problem.max_active
    return wrapped


def _keep(condition: Expr, action: Variable, rule: Expr) -> Expr:
    if action.kind is bool:
        may, may_not = (substitute([condition], {action.expr: value})[0] for value in (TRUE, FALSE))
        return (to_action(action, rule) & may) | ~may_not
    if condition.op in ("le", "lt", "eq"):
        for side, node in enumerate(condition.args):
            bound = condition.args[1 - side]
            if node is not action.expr or any(each is node for each in inputs(bound)):
                continue
            if condition.op == "eq":
                return bound
            if action.kind is int:
                strict = floor(bound) + 1 if side else ceil(bound) - 1
                bound = strict if condition.op == "lt" else ceil(bound) if side else floor(bound)
            elif condition.op == "lt":
                continue
            limit = maximum if side else minimum
            return in_each_case(rule, lambda value, f=limit, b=bound: f(value, b))  # type: ignore[misc]
    return rule


def in_each_case(rule: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """The rule with a change made to the value of each case."""
    if rule.op != "where":
        return change(rule)
    return where(
        rule.args[0], in_each_case(rule.args[1], change), in_each_case(rule.args[2], change)
    )
