"""What a rule may read: states, data and earlier actions, and features derived from the graph."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs

from cgpo_framework import Expr, cos, maximum, minimum, sin, total
from cgpo_framework.plugin import (
    Problem,
    Variable,
    defined,
    exprs,
    inputs,
    substitute,
    summands,
    table_of,
    walk,
)

#: How often an edit picks each sort of feature, relative to the others.
SHARES = {
    "own": 4.0,
    "sum": 4.0,
    "related": 2.0,
    "state": 2.0,
    "series": 2.0,
    "term": 1.5,
    "constant": 1.5,
    "action": 0.7,
    "time": 0.7,
}
#: A term of the dynamics is a feature up to this size, and a rule is offered so many of them.
_TERM_SIZE, _MOST_TERMS = 4, 24
#: A family's derived features may take so many operations in a step, or as many as the model does.
_OPERATIONS = 200
#: The most sums that one state gives: the narrowest ones, and the two widest.
_MOST_SUMS = 5
#: The most ways in which one group of states is matched with an action's objects.
_MOST_MATCHES = 6


@attrs.frozen(eq=False)
class Feature:
    """One value for each action of a family."""

    nodes: tuple[Expr, ...]
    #: Its key in `SHARES`.
    sort: str
    #: What a `let` would call it, if it needs a name.
    name: str = ""
    size: int = 1

    @property
    def kind(self) -> type:
        kinds = {node.kind for node in self.nodes if node.op != "const"}
        return float if float in kinds else bool if kinds == {bool} else int


class Graph:
    """Who reads whom in a problem's step."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.states = problem, {each.expr: each for each in problem.states}
        self.place = {node: index for index, node in enumerate(self.states)}
        self.moves = dict(zip(self.states, problem.transitions, strict=True))
        #: For each state, the states and actions that its next value reads.
        self.parents: dict[Expr, frozenset[Expr]] = {}
        self._reads: dict[Expr, frozenset[Expr]] = {}
        self._roots = [*problem.transitions, problem.reward, *(x.holds for x in problem.checks)]
        for node in walk([*self._roots, problem.terminal]):
            own = frozenset([node] * (node.op == "var"))
            parts = sorted((self._reads[arg] for arg in node.args), key=len) or [own]
            rest = [each for each in parts[:-1] if not each <= parts[-1]]
            self._reads[node] = parts[-1].union(*rest) if rest else parts[-1]
        self.children: dict[Expr, list[Expr]] = defaultdict(list)
        for state, move in self.moves.items():
            self.parents[state] = self._reads[move]
            for node in self._reads[move]:
                self.children[node].append(state)

    @cached_property
    def sums(self) -> dict[Expr, list[list[Expr]]]:
        """For each stock, itself and all that flows into it within one step, within two, and so on.

        These are the inventory positions and the echelon stocks of inventory theory.
        """
        slopes = {
            state: _slopes(move) for state, move in self.moves.items() if state.kind is not bool
        }
        sources = defaultdict(list)
        for state, found in slopes.items():
            for node in (node for node, slope in found if slope == -1):
                sources[node].append(state)
        inflows = {
            state: [
                source
                for node in (node for node, slope in found if slope == 1)
                for source in ([node] if node in slopes else sources[node])
            ]
            for state, found in slopes.items()
        }
        sums = {}
        for state in (state for state in slopes if any(x is state for x in inflows[state])):
            levels = [{state: None}]
            while len(
                wider := levels[-1] | dict.fromkeys(y for x in levels[-1] for y in inflows[x])
            ) > len(levels[-1]):
                levels.append(wider)
            kept = levels[1:][: _MOST_SUMS - 2] + levels[1:][_MOST_SUMS - 2 :][-2:]
            sums[state] = [sorted(each, key=self.place.__getitem__) for each in kept[::-1]]
        return sums

    @cached_property
    def terms(self) -> list[tuple[Expr, int]]:
        """The model's small nonlinear terms and tests that read only states, with their sizes."""
        sizes: dict[Expr, int] = {}
        found = {}
        for node in self._reads:
            is_linear = bool(summands(node)) or node.op in ("le", "lt", "eq", "not")
            sizes[node] = (not is_linear) + sum(sizes[arg] for arg in node.args)
            reads = self._reads[node]
            if sizes[node] > _TERM_SIZE or not reads or not all(x in self.states for x in reads):
                continue
            is_test = node.op in ("le", "lt", "eq") and (len(reads) > 1 or node.op == "eq")
            if node.args and (is_test or not is_linear) and table_of(node) is None:
                twins = [sin(*node.args), cos(*node.args)] if node.op in ("sin", "cos") else [node]
                found.update({x: sizes[node] for x in twins if defined([x]).op == "const"})
        return sorted(found.items(), key=lambda each: each[1])


def _slopes(move: Expr) -> list[tuple[Expr, float]]:
    """The parts of a next value, with their slopes, looking through clips and cases."""
    found, stack = dict[tuple[int, float], tuple[Expr, float]](), [(move, 1.0)]
    while stack:
        node, slope = stack.pop()
        if node.op != "const" and (id(node), slope) not in found and abs(slope) == 1:
            found[id(node), slope] = node, slope
            inner = node.args if node.op in ("min", "max") else node.args[1:] * (node.op == "where")
            stack += [(x, slope * by) for x, by in summands(node) or [(x, 1.0) for x in inner]]
    return list(found.values())


class Features:
    """Those of one family of actions. Each may read only what is `allowed` for its action."""

    def __init__(
        self, graph: Graph, actions: Sequence[Variable], allowed: Sequence[set[Expr]]
    ) -> None:
        self._graph, self._problem = graph, graph.problem
        self._actions, self._allowed = actions, allowed

    def all(self, earlier: Sequence[Variable]) -> list[Feature]:
        """Without repeats. The `earlier` actions are chosen before any of this family."""
        found: dict[tuple[int, ...], Feature] = {}
        room = max(_OPERATIONS, self._problem.size)
        plain = *self._plain(self._problem.readable), *self._plain(self._problem.constants)
        derived = *self._sums(), *self._terms(), *self._related()
        for each in (*plain, *self._plain(earlier), *derived):
            key = tuple(map(id, each.nodes))
            pairs = zip(each.nodes, self._allowed, strict=True)
            if key in found or not all(allowed.issuperset(inputs(x)) for x, allowed in pairs):
                continue
            cost = sum(len(node.args) for node in walk(each.nodes))
            if cost <= room:
                found[key], room = each, room - cost
        return list(found.values())

    def _plain(self, variables: Sequence[Variable]) -> Iterator[Feature]:
        problem, count = self._problem, len(self._actions)
        for matched in self._matches(variables):
            role = matched[0].role
            yield from _of(matched, "own" if role == "state" else role)
        near = self._near(self._actions[0]) if count == 1 else set()
        for each in variables:
            sort = "own" if each.expr in near else each.role
            sort = "series" if each.name in problem.series else sort
            sort = "time" if each.name == problem.clock else sort
            # Of a number that all objects read, only the value counts, and any rule can have that.
            if each.role == "state" or (each.role == "action" and (count == 1 or not each.objects)):
                yield from _of([each] * count, sort)

    def _near(self, action: Variable) -> set[Expr]:
        """The states that an action moves, within two steps."""
        moved = self._graph.children[action.expr]
        return {*moved, *(each for state in moved for each in self._graph.children[state])}

    def _matches(self, variables: Sequence[Variable]) -> Iterator[list[Variable]]:
        """For each action, the member of a group whose objects are among its own, in one way."""
        named = {(each.group, each.objects): each for each in variables if each.objects}
        first, counts = self._actions[0].objects, defaultdict[str, int](int)
        patterns = {
            (group, tuple(map(objects.index, own)))
            for objects in {
                first,
                *(x.objects for x in self._actions[1:3]),
                self._actions[-1].objects,
            }
            for group, own in named
            if set(own) <= set(objects)
        }
        for group, places in sorted(patterns):
            keys = [(group, tuple(each.objects[i] for i in places)) for each in self._actions]
            if counts[group] < _MOST_MATCHES and all(key in named for key in keys):
                counts[group] += 1
                yield [named[key] for key in keys]

    def _sums(self) -> Iterator[Feature]:
        sums, count = self._graph.sums, len(self._actions)
        stocks = [exprs(each) for each in self._matches(self._problem.states)]
        stocks += [
            [each] * count for each, x in self._graph.states.items() if count == 1 or not x.objects
        ]
        for own in stocks:
            levels = [sums.get(each) or [[each]] for each in own]
            for depth in range(max(map(len, levels)) * any(sums.get(each) for each in own)):
                nodes = (total(each[min(depth, len(each) - 1)]) for each in levels)
                yield Feature(tuple(nodes), "sum", "position")

    def _terms(self) -> Iterator[Feature]:
        """Those on the first action's own states are copied for each other action's."""
        own = {x[0].expr: exprs(x) for x in self._matches(self._problem.readable)}
        count, states = len(self._actions), {x.expr: x for x in self._problem.readable}
        usable = (
            (node, size)
            for node, size in self._graph.terms
            if all(x in states for x in inputs(node))
            and (count == 1 or all(x in own or not states[x].objects for x in inputs(node)))
        )
        for _, (node, size) in zip(range(_MOST_TERMS), usable, strict=False):
            copies = ({x: own[x][i] for x in inputs(node) if x in own} for i in range(count))
            yield Feature(tuple(substitute([node], each)[0] for each in copies), "term", size=size)

    def _related(self) -> Iterator[Feature]:
        """Sums and extremes of each group: all of it, what an action moves, and what is near."""
        graph = self._graph
        moved = [set(graph.children[each.expr]) for each in self._actions]
        causes = [
            {y for x in own for y in graph.parents[x] if y in graph.states} - own for own in moved
        ]
        effects = [{y for x in own for y in graph.children[x]} - own for own in moved]
        everything = [set(exprs(self._problem.readable))] * len(moved)
        groups: dict[str, list[Expr]] = defaultdict(list)
        for state in self._problem.readable:
            groups[state.group] += [state.expr] * bool(state.objects and not state.values)
        relations = {"": everything, "moved": moved, "upstream": causes, "downstream": effects}
        for prefix, sets in relations.items():
            for group, nodes in groups.items():
                chosen = [[node for node in nodes if node in own] for own in sets]
                name = f"{prefix}_{group}" * bool(prefix)  # the rule language can say the others
                if any(chosen):
                    yield Feature(tuple(map(total, chosen)), "related", name)
                if all(chosen) and nodes[0].kind is not bool:
                    for word, extreme in (("least", minimum), ("most", maximum)):
                        found = tuple(extreme(*each) for each in chosen)
                        yield Feature(found, "related", name and f"{word}_{name}")


def _of(variables: Sequence[Variable], sort: str) -> Iterator[Feature]:
    """An enum's values have no order, so it gives a test for each."""
    if not variables[0].values:
        yield Feature(tuple(exprs(variables)), sort)
    for value in range(len(variables[0].values)):
        yield Feature(tuple(each.expr == value for each in variables), sort, size=2)
