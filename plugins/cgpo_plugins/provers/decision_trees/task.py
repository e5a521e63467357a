"""Branch and bound over a tree's nodes, relaxed to the MDP, as dtPaynt does.

A subtree fixes the actions of the states that reach it. No tree with that subtree costs less than
the best policy with those actions. So subtrees are built from the leaves up, for each set of states
that can reach a node, and only the most promising are kept. More are kept in each round, until all
that are dropped are worse than the best tree.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from cgpo_framework.plugin import Array, Candidate, Claim
from cgpo_plugins.provers.any_policy.method import Method, Progress
from cgpo_plugins.provers.decision_trees.relaxation import FREE, Relaxation
from cgpo_plugins.provers.decision_trees.shape import Node, NoTree, Setting, shape_of
from cgpo_plugins.provers.finite.chains.dense import dense_of

#: The subtrees that are kept for a node and a set of states: at first, their growth, and at most.
_FIRST_WIDTH, _GROWTH, _MOST_WIDTH = 2, 3, 500
#: Tables are bounded in batches of so many seconds, and so many bounds are remembered.
_BATCH_SECONDS, _REMEMBERED = 0.02, 1_000_000
#: Measured seconds to put a table together, and to go through one test for one set of states.
_PER_TABLE, _PER_TEST = 2e-6, 4e-5


@attrs.frozen(eq=False)
class _Subtree:
    #: Its action in each state, or FREE where it is not reached.
    table: Array
    setting: Setting
    leaves: int


class DecisionTrees(Method):
    gives, objectives, first_seconds = "lower bound", ("mean",), 0.02
    heeds_no_end = True

    def next_seconds(self) -> float | None:
        applies = (
            self.search.has_class
            and self.search.has_exact_prover
            and not (self.search.problem.assumptions or self.search.problem.is_long_run)
        )
        return super().next_seconds() if applies else None

    def prove(self, saved: Mapping[str, Any] | None) -> Iterator[Progress]:
        search, width = self.search, _FIRST_WIDTH
        try:
            if (dense := search.shared(dense_of)) is None:
                return
            root = shape_of(search.template, dense)
        except NoTree:
            return
        self._relaxation, self._bounds = Relaxation(search.problem, dense), dict[bytes, float]()
        while width <= _MOST_WIDTH:
            #: The least bound of all that this round has dropped.
            self._dropped, self._width = math.inf, width
            self._kept: dict[tuple[Node, bytes], list[_Subtree]] = {}
            found = yield from self._best(root, np.ones(len(dense.states), bool))
            least = min((self._bounds[each.table.tobytes()] for each in found), default=math.inf)
            if found:
                weights = search.template.defaults.copy()
                for place, value in found[0].setting:
                    weights[place] = value
                yield Candidate(weights)
            yield Claim("least loss", min(least, self._dropped))
            if self._dropped >= min(least, search.target):
                return
            width *= _GROWTH

    def _best(self, node: Node, states: Array) -> Generator[None, None, list[_Subtree]]:
        """The subtrees at a node that may beat the best policy so far, most promising first."""
        if (key := (node, states.tobytes())) in self._kept:
            return self._kept[key]
        found: dict[bytes, _Subtree] = {}
        splits = set()
        for option, setting in zip(node.options, node.settings, strict=True):
            if not node.children:
                table = np.where(states, option, FREE).astype(np.int16)
                found.setdefault(table.tobytes(), _Subtree(table, setting, int(states.any())))
            elif (split := (states & option).tobytes()) not in splits:
                splits.add(split)
                left = yield from self._best(node.children[0], states & option)
                right = (yield from self._best(node.children[1], states & ~option)) if left else []
                for one, other in ((x, y) for x in left for y in right):
                    table, leaves = np.maximum(one.table, other.table), one.leaves + other.leaves
                    if (known := found.get(table.tobytes())) is None or leaves < known.leaves:
                        found[table.tobytes()] = _Subtree(
                            table, setting + one.setting + other.setting, leaves
                        )
                self.search.clock.count(_PER_TEST + _PER_TABLE * len(left) * len(right))
                yield None
        if len(self._bounds) > _REMEMBERED:
            self._bounds = {}
        new = [table for table in found if table not in self._bounds]
        size = max(1, int(_BATCH_SECONDS / self._relaxation.seconds))
        for batch in (new[first : first + size] for first in range(0, len(new), size)):
            bounds = self._relaxation(np.array([found[table].table for table in batch]))
            self._bounds.update(zip(batch, bounds.tolist(), strict=True))
            self.search.clock.count(self._relaxation.seconds * len(batch) + 10 * _PER_TEST)
            yield None
        ranked = sorted(found, key=lambda x: (float(f"{self._bounds[x]:.8g}"), found[x].leaves))
        count = min(sum(self._bounds[table] < self.search.target for table in ranked), self._width)
        self._dropped = min([self._dropped, *(self._bounds[table] for table in ranked[count:])])
        self._kept[key] = [found[table] for table in ranked[:count]]
        return self._kept[key]
