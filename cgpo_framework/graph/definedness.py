"""When an expression has a value: no division by zero, no root of a negative number.

The answer is itself an expression, so the simulator and the solvers treat an undefined step
like any other broken constraint.
"""

import math
from collections.abc import Callable, Container, Mapping, Sequence

from cgpo_framework.errors import InputError
from cgpo_framework.graph.expr import FALSE, TRUE, Expr, apply, as_expr
from cgpo_framework.graph.functions import all_of, any_of, floor, maximum, minimum, where
from cgpo_framework.graph.intervals import Interval
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.traversal import conjuncts, enclose, rebuild, substitute, walk

#: Each test that a rule is split on doubles a part of it.
_MOST_TESTS = 8
#: A whole number that has no value. It stands for a position that is outside its array.
NO_POSITION = floor(apply("div", 0, 0))


def _own_condition(node: Expr) -> Expr:
    if node.op == "const":
        return TRUE if math.isfinite(node.value) else FALSE
    if node.op == "div":
        return node.args[1] != 0
    if node.op == "pow":
        base, exponent = node.args
        whole = TRUE if exponent.kind is not float else floor(exponent) == exponent
        if exponent.op == "const":
            return whole | (base >= 0)
        return (base > 0) | where(base == 0, exponent >= 0, whole)
    domain = OPERATIONS[node.op].domain if node.args else None
    return as_expr(domain(*node.args)) if domain else TRUE


def defined(roots: Sequence[Expr], known: dict[Expr, Expr] | None = None) -> Expr:
    """The condition under which every root has a value. `known` keeps each node's, for reuse."""
    return where_used(roots, _own_condition, {} if known is None else known)


def where_used(roots: Sequence[Expr], own: Callable[[Expr], Expr], ok: dict[Expr, Expr]) -> Expr:
    """The condition that each node keeps its `own` one, unless no root depends on it just then."""
    for node in walk(roots, ok):
        parts = [ok[arg] for arg in node.args]
        if all(part is TRUE for part in parts):
            ok[node] = own(node)
        elif node.op == "where":
            ok[node] = parts[0] & where(node.args[0], parts[1], parts[2])
        elif node.op in ("and", "or"):
            # One defined argument that settles the result excuses the others.
            several = sum(part is not TRUE for part in parts) > 1
            ok[node] = all_of(parts) | any_of(
                part & (arg if node.op == "or" else ~arg)
                for part, arg in zip(parts, node.args, strict=True)
                if several or part is TRUE
            )
        else:
            ok[node] = all_of([*parts, own(node)])
    return all_of(ok[root] for root in roots)


def use_guards(roots: Sequence[Expr]) -> list[Expr]:
    """Let bound propagation see guards: `1/x if x > 2` becomes `1/max(x, 2) if x > 2`."""
    done: dict[Expr, Expr] = {}
    partial: set[Expr] = set()
    for node in walk(roots):
        if any(arg in partial for arg in node.args) or _own_condition(node) is not TRUE:
            partial.add(node)
        if node.op == "where" and node in partial:
            test, *branches = (done[arg] for arg in node.args)
            for side, holds in enumerate((test, ~test)):
                if node.args[side + 1] in partial and (limits := _limits(holds)):
                    (branches[side],) = substitute([branches[side]], limits)
            done[node] = apply("where", test, *branches)
        rebuild([node], done)
    return [done[root] for root in roots]


def as_members_fold(rules: Sequence[Expr], parameters: Container[Expr]) -> tuple[Expr, ...]:
    """Make a class defined wherever its members are, whose constants fold parts of it away.

    It may then be defined where a member is not. That can only loosen a lower bound.
    """
    if all(_own_condition(node) is TRUE for node in walk(rules)):
        return tuple(rules)
    return _as_tests_fold(_as_values_fold(rules, parameters), parameters)


def _as_values_fold(rules: Sequence[Expr], parameters: Container[Expr]) -> list[Expr]:
    """`?w * x * log(x)` is just 0 when ?w is."""
    order = walk(rules)
    done: dict[Expr, Expr] = {}
    partial: set[Expr] = set()
    folds: dict[Expr, Expr] = {}  # for which weights a node becomes a constant

    def is_zero(node: Expr) -> Expr:
        return folds[node] & (done[node] == 0)

    for node in order:
        if any(arg in partial for arg in node.args) or _own_condition(node) is not TRUE:
            partial.add(node)
        new = rebuild([node], done)[node]
        known = [folds[arg] for arg in node.args]
        folds[node] = as_expr(node in parameters) if node.op == "var" else all_of(known)
        if node.op == "where":
            test, yes, no = (done[arg] for arg in node.args)
            folds[node] = (known[0] & where(test, *known[1:])) | (all_of(known[1:]) & (yes == no))
            if node.args[0] in partial:
                done[node] = where(defined([yes, no]) & (yes == no), yes, new)
        elif node.op in ("and", "or"):
            settling = [done[arg] if node.op == "or" else ~done[arg] for arg in node.args]
            folds[node] |= any_of(a & b for a, b in zip(known, settling, strict=True))
        elif node.op in ("mul", "pow"):
            pairs = [node.args, node.args[::-1]] if node.op == "mul" else [node.args[::-1]]
            for zero, other in pairs:
                folds[node] |= is_zero(zero)
                if other in partial:
                    done[node] = where(is_zero(zero), int(node.op == "pow"), done[node])
    return [done[rule] for rule in rules]


def _as_tests_fold(rules: Sequence[Expr], parameters: Container[Expr]) -> tuple[Expr, ...]:
    """`sign(log(x)) <= ?h` is just true when ?h is 1."""
    done: dict[Expr, Expr] = {}
    ok: dict[Expr, Expr] = {}

    def whichever(test: Expr, yes: Expr, no: Expr) -> Expr:
        return where(defined([yes, no], ok) & (yes == no), yes, where(test, yes, no))

    def split(node: Expr, tests: Sequence[Expr]) -> Expr:
        if not tests:
            return apply(node.op, *(done[arg] for arg in node.args)) if node.args else node
        sides = [substitute([node], {tests[0]: outcome})[0] for outcome in (True, False)]
        rebuild(walk(sides, done), done)
        return whichever(done[tests[0]], *(split(side, tests[1:]) for side in sides))

    def reads_parameters(node: Expr) -> bool:
        return any(each in parameters for each in walk([node]))

    for node in walk(rules):
        new = rebuild([node], done)[node]
        if defined([new], ok) is TRUE or not reads_parameters(node):
            continue
        if node.op == "where" and defined([done[node.args[0]]], ok) is not TRUE:
            done[node] = whichever(*(done[arg] for arg in node.args))
        elif node.op in ("lt", "le", "eq"):
            tests = [each for each in _outer_tests(node) if defined([each], ok) is not TRUE]
            if len(tests) > _MOST_TESTS:
                raise InputError(
                    f"A comparison in a rule holds more than {_MOST_TESTS} tests of values that "
                    "can be undefined. Guard those values, as in log(max(x, 0.001))."
                )
            done[node] = split(node, tests)
        elif node.op == "mul":  # `?w + b` folds to the test b, which then guards the other factor
            for factor in node.args:
                if (factor.kind is bool or _outer_tests(factor)) and reads_parameters(factor):
                    is_zero = defined([done[factor]], ok) & (done[factor] == 0)
                    done[node] = where(is_zero, 0, done[node])
    return tuple(done[rule] for rule in rules)


def _outer_tests(node: Expr) -> list[Expr]:
    """The conditions under a node that are not a part of another one."""
    tests = {each for each in walk(node.args) if each.kind is bool}
    near = (arg for each in [node, *walk(node.args, tests)] for arg in each.args)
    return [each for each in dict.fromkeys(near) if each in tests]


def without_infinities(roots: Sequence[Expr]) -> list[Expr]:
    """Settle each test, minimum and maximum of a case that is infinite, such as "no capacity"."""
    done: dict[Expr, Expr] = {}
    infinite: set[Expr] = set()

    def by_cases(op: str, *args: Expr) -> Expr:
        for place, arg in enumerate(args):
            if arg.op == "where" and arg in infinite:
                cases = (by_cases(op, *args[:place], x, *args[place + 1 :]) for x in arg.args[1:])
                return noted(where(arg.args[0], *cases))
            if arg in infinite and op == ("max" if arg.value > 0 else "min"):
                return arg
        return noted(apply(op, *args))

    def noted(node: Expr) -> Expr:
        is_end = node.op == "const" and math.isinf(node.value)
        if is_end or (node.op == "where" and not infinite.isdisjoint(node.args[1:])):
            infinite.add(node)
        return node

    for node in walk(roots):
        new = noted(rebuild([node], done)[node])
        if new.op in ("min", "max", "lt", "le", "eq") and not infinite.isdisjoint(new.args):
            done[node] = by_cases(new.op, *new.args)
    found = [done[root] for root in roots]
    if infinite and not infinite.isdisjoint(walk(found)):
        raise InputError(
            "The problem computes with an infinite constant. Infinity may only be compared, or "
            "given to a minimum or a maximum; elsewhere use a large number, or a precondition."
        )
    return found


def may_give_nan(roots: Sequence[Expr], box: Mapping[Expr, Interval]) -> bool:
    """Whether an exponential may overflow and then meet inf - inf, inf / inf or the like."""
    order = walk(roots)
    if not any(node.op in ("exp", "pow") for node in order):
        return False
    spans = enclose(order, box)
    infinite: set[Expr] = set()
    for node in order:
        hit = [arg in infinite for arg in node.args]
        if node.op in ("add", "sub", "div") and sum(hit) > 1:
            return True
        if node.op in ("sin", "cos", "tan") and any(hit):
            return True
        if (
            node.op == "mul"
            and any(hit)
            and spans[node.args[hit[0]]][0] <= 0 <= spans[node.args[hit[0]]][1]
        ):
            return True
        source = node.op == "exp" or (node.op == "pow" and node.args[1].op != "const")
        if (source or any(hit)) and max(map(abs, spans[node])) == math.inf:
            infinite.add(node)
    return not infinite.isdisjoint(roots)


def _limits(condition: Expr) -> dict[Expr, Expr]:
    limited: dict[Expr, Expr] = {}
    for part in conjuncts(condition):
        test = part.args[0] if part.op == "not" else part
        if test.op in ("lt", "le"):
            small, large = test.args if test is part else test.args[::-1]
            if small.op == "const" and large.kind is float:
                limited[large] = maximum(limited.get(large, large), small)
            elif large.op == "const" and small.kind is float:
                limited[small] = minimum(limited.get(small, small), large)
    return limited
