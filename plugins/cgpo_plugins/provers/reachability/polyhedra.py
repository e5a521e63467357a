"""Template polyhedra (Sankaranarayanan, Sipma and Manna, 2005), which keep how states go together.

A polyhedron with fixed directions is widened until one step maps it into itself. A policy that is
legal all over it is then legal at every step. Where that fails, it is carried from step to step.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from cgpo_framework import Policy
from cgpo_framework.plugin import Array, Proof, Prover, Search, Subject, exprs, known_values
from cgpo_plugins.provers.reachability.boxes import Box
from cgpo_plugins.provers.reachability.directions import directions_for
from cgpo_plugins.provers.reachability.ending import total_cost
from cgpo_plugins.provers.reachability.templates import Image, Polyhedron, Template

#: With more states and draws, or more nodes in a step, the programs are too slow.
_MOST_VARIABLES, _MOST_NODES = 24, 1_500
#: Up to so many steps, carrying a polyhedron through them is quicker than widening it patiently.
_SHORT = 150
#: The policies whose work is kept.
_REMEMBERED = 8


@attrs.frozen(eq=False)
class _Found:
    boxes: list[Box]
    proof: Proof


class Polyhedra(Prover):
    name = "template polyhedra"
    priority = 7

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        #: Each policy's work, which goes on where it was stopped; and what has come of it.
        self._work: dict[tuple[str, ...], Iterator[_Found | None]] = {}
        self._found: dict[tuple[str, ...], _Found] = {}

    def bound_loss(self, policy: Policy, seconds: float) -> Proof | None:
        """Its bound on the loss is coarse, so it works only for a policy that has none."""
        search, rules = self.search, policy.rules
        if seconds and self._suits(policy) and not search.claims("loss", policy):
            deadline = search.clock.elapsed + seconds
            self._work[rules] = self._work.pop(rules, self._proofs(policy))
            for stale in list(self._work)[:-_REMEMBERED]:
                del self._work[stale]
                self._found.pop(stale, None)
            for found in self._work[rules]:
                self._found |= {rules: found} if found else {}
                if search.clock.is_past(deadline):
                    break
        return self._found[rules].proof if rules in self._found else None

    def enclose_states(self, policy: Policy) -> tuple[list[Box], tuple[str, ...]] | None:
        found = self._found.get(policy.rules)
        return None if found is None else (found.boxes, found.proof.rests_on)

    def check(
        self, about: Subject, policy: Policy, evidence: Mapping[str, Any], seconds: float
    ) -> Proof | None:
        """One step shows that the saved polyhedron maps into itself."""
        axes = np.eye(len(self.search.problem.states))
        others = np.array(evidence["directions"], float).reshape(-1, len(axes))
        sides = np.array(evidence["sides"], float)
        if about != "loss" or sides.shape != (2 * len(axes) + 2 * len(others),):
            return None
        template = Template(self.search, policy, np.vstack([axes, -axes, others, -others]))
        image = template.image(sides) if np.isfinite(others).all() else None
        if image is None or (found := self._by_invariant(template, sides, image)) is None:
            return None
        self._found[policy.rules] = found
        return found.proof

    @cached_property
    def _moving(self) -> list[int]:
        """The states that a direction may mix."""
        problem = self.search.problem
        known = known_values(problem, exprs(problem.states))
        return [
            i for i, x in enumerate(problem.states) if x.kind is not bool and x.expr not in known
        ]

    def _suits(self, policy: Policy) -> bool:
        problem = self.search.problem
        is_small = len(problem.states) + len(problem.draws) <= _MOST_VARIABLES
        is_small &= policy.simulator.cost <= _MOST_NODES * problem.horizon
        return is_small and len(self._moving) > 1

    def _proofs(self, policy: Policy) -> Iterator[_Found | None]:
        """Ever better ones, with None after each step of the work in between."""
        template = Template(self.search, policy, directions_for(self.search, policy, self._moving))
        ways = [self._by_widening(template, is_bold=True)]
        ways += [self._by_widening(template, is_bold=False)] * (
            self.search.problem.horizon > _SHORT
        )
        for way in (*ways, self._by_steps(template)):
            yield from way
            if policy.rules in self._found:
                return

    def _by_widening(self, template: Template, is_bold: bool) -> Iterator[_Found | None]:
        last = None
        for last in template.widened(is_bold):  # noqa: B007 (only the last one counts)
            yield None
        for sides, image in template.narrowed(*last) if last else ():
            yield self._by_invariant(template, sides, image)

    def _by_invariant(self, template: Template, sides: Array, image: Image) -> _Found | None:
        if image.doubts or not template.is_invariant(sides, image):
            return None
        others = template.directions[2 * len(self.search.problem.states) :]
        evidence = {"directions": others[: len(others) // 2].tolist(), "sides": sides.tolist()}
        how = f"a polyhedron of {len(sides)} sides that one step maps into itself"
        return self._along(template, [(sides, image)], how, evidence)

    def _by_steps(self, template: Template) -> Iterator[_Found | None]:
        path: list[Polyhedron] = []
        for sides, image in itertools.islice(template.carried(), self.search.problem.horizon):
            if image.doubts:
                return
            path.append((sides, image))
            if len(path) == self.search.problem.horizon or np.isneginf(image.sides).all():
                yield self._along(template, path, "a polyhedron that holds the states at each step")
            yield None

    def _along(
        self,
        template: Template,
        path: Iterable[Polyhedron],
        how: str,
        evidence: dict[str, Any] | None = None,
    ) -> _Found:
        """The last polyhedron of the path serves for all later steps."""
        problem = self.search.problem
        boxes, costs = zip(*((template.box(x), image.cost) for x, image in path), strict=True)
        proof = Proof(total_cost(problem, costs), ("affine bounder",), how, evidence)
        return _Found([*boxes, *boxes[-1:] * (problem.horizon - len(boxes))], proof)
