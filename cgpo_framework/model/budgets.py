"""Whether assumptions only limit sums, each term of which reads one draw.

Given such limits, the draws lean one way. Any other set may have pieces that lean differently.
"""

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.traversal import inputs
from cgpo_framework.graph.variables import exprs
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.timeline import known_values


def are_budgets(problem: Problem) -> bool:
    """A limit may also be on a sum's size, and may hold at some steps only."""
    known = set(known_values(problem, [problem.assumed]))
    moves = dict(zip(exprs(problem.states), problem.transitions, strict=True))
    memories = problem.behind([problem.assumed]) - known

    def unknown(node: Expr) -> list[Expr]:
        return [each for each in inputs(node) if each not in known]

    # Each node, and whether it must be a limit rather than a sum.
    stack = [(problem.assumed, True), *((moves[x], False) for x in memories if x in moves)]
    seen: set[tuple[int, bool]] = set()
    while stack:
        node, limits = stack.pop()
        if (id(node), limits) in seen or node.op == "var":
            continue
        seen.add((id(node), limits))
        if len(read := unknown(node)) <= 1 and not any(each in moves for each in read):
            continue
        varying = [arg for arg in node.args if unknown(arg)]
        if limits and (node.op == "and" or (node.op == "or" and len(varying) == 1)):
            stack += [(arg, True) for arg in varying]
        elif limits and node.op in ("le", "lt"):
            small, large = node.args
            sizes = small.args if small.op in ("abs", "max") else [small]
            stack += [(each, False) for each in (*sizes, large)]
        elif not limits and (node.op in ("add", "sub", "neg") or _is_scaled(node, varying)):
            stack += [(arg, False) for arg in varying]
        else:
            return False
    return all(x.low == x.high for x in problem.states if x.expr in memories)


def _is_scaled(node: Expr, varying: list[Expr]) -> bool:
    """Whether it is a product, a quotient or a choice in which only known values are the factor."""
    if node.op == "where":
        return not any(arg is node.args[0] for arg in varying)
    return len(varying) == 1 and (
        node.op == "mul" or (node.op == "div" and varying[0] is node.args[0])
    )
