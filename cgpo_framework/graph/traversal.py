"""Traversals of the expression graph. None recurses: unrolled graphs are very deep."""

import contextlib
import gc
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence

import numpy as np

from cgpo_framework.graph import intervals
from cgpo_framework.graph.expr import Expr, Value, apply, as_expr
from cgpo_framework.graph.intervals import Interval
from cgpo_framework.graph.operations import OPERATIONS


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Pause the cycle collector, whose scans make building a large graph superlinear."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def walk(roots: Iterable[Expr], known: Container[Expr] = ()) -> list[Expr]:
    """Every node under the roots, once, arguments first. `known` nodes are left out."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen and node not in known:
            seen.add(node)
            stack.append((node, True))
            stack.extend([(arg, False) for arg in reversed(node.args) if arg not in seen])
    return order


def inputs(*roots: Expr) -> list[Expr]:
    """The variables that the roots read."""
    return [node for node in walk(roots) if node.op == "var"]


def readers(nodes: Iterable[Expr], roots: Iterable[Expr]) -> set[Expr]:
    """Some nodes, and all under the roots that read one of them."""
    found = set(nodes)
    for node in walk(roots):
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def summands(node: Expr) -> list[tuple[Expr, float]]:
    """The arguments of a sum or of a constant multiple, each with its factor; else nothing."""
    op, args = node.op, node.args
    if op in ("add", "sub", "neg"):
        signs = {"sub": (1.0, -1.0), "neg": (-1.0,)}.get(op, (1.0,) * len(args))
        return list(zip(args, signs, strict=True))
    if op == "mul":
        return [(x, by.value) for by, x in (args, args[::-1]) if by.op == "const"][:1]
    if op == "div" and args[1].op == "const" and args[1].value:
        return [(args[0], 1 / args[1].value)]
    return []


def rebuild(order: Iterable[Expr], done: dict[Expr, Expr]) -> dict[Expr, Expr]:
    """Extend a replacement of some nodes to all nodes of a walk."""
    for node in order:
        if node not in done:
            done[node] = node
            for arg in node.args:
                if done[arg] is not arg:
                    done[node] = apply(node.op, *[done[each] for each in node.args])
                    break
    return done


def substitute(roots: Sequence[Expr], values: Mapping[Expr, Value]) -> list[Expr]:
    """The roots with some nodes replaced, and constants folded."""
    done = rebuild(walk(roots, values), {node: as_expr(new) for node, new in values.items()})
    return [done[root] for root in roots]


def typed(kind: type, number: float) -> Expr:
    """A constant that can stand for a variable of this kind."""
    return as_expr(bool(number) if kind is bool else number)


def conjuncts(condition: Expr) -> list[Expr]:
    """The parts of a nested conjunction."""
    parts, stack = [], [condition]
    while stack:
        node = stack.pop()
        if node.op == "and":
            stack.extend(reversed(node.args))
        else:
            parts.append(node)
    return list(dict.fromkeys(parts))


def enclose_node(node: Expr, args: Sequence[Interval]) -> Interval:
    """The interval of an operation or a constant, given its arguments' intervals."""
    if node.op == "const":
        return node.value, node.value
    if node.op == "div" and node.args[1].kind is not float:
        return intervals.divide(args[0], args[1], gap=1.0)
    return OPERATIONS[node.op].enclose(*args)


def enclose(order: Iterable[Expr], box: Mapping[Expr, Interval]) -> dict[Expr, Interval]:
    """An interval for every node of a walk, given one for each variable."""
    found = dict(box)
    with np.errstate(all="ignore"):
        for node in order:
            if node not in found:
                found[node] = enclose_node(node, [found[arg] for arg in node.args])
    return found


def prune(roots: Sequence[Expr], box: Mapping[Expr, Interval]) -> list[Expr]:
    """The roots without the tests, minima and maxima that are decided all over the box."""
    order = walk(roots)
    spans = enclose(order, box)
    done: dict[Expr, Expr] = {}
    for node in order:
        if node.kind is bool and node.args and spans[node][0] == spans[node][1]:
            done[node] = as_expr(bool(spans[node][0]))
        elif node.op in ("min", "max"):
            for small, large in (node.args, node.args[::-1]):
                if spans[small][1] <= spans[large][0]:
                    done[node] = done[small if node.op == "min" else large]
        rebuild([node], done)
    return [done[root] for root in roots]
