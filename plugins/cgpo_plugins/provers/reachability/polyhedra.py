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
from cgpo_framework.plugin import (
    Array,
    Proof,
    Prover,
    SafeSteps,
    Search,
    Subject,
    exprs,
    known_values,
)
from cgpo_plugins.provers.reachability.boxes import Box
from cgpo_plugins.provers.reachability.directions import directions_for
from cgpo_plugins.provers.reachability.ending import total_cost
from cgpo_plugins.provers.reachability.templates import Image, Polyhedron, Template

#: With more states and draws, or more nodes in a step, the programs are too slow.
_MOST_VARIABLES, _MOST_NODES = 24, 1_500
#: Up to so many steps, carrying a polyhedron through them is quicker than widening it patiently.
_SHORT = 150
#: A polyhedron that maps into itself is followed for at most so many steps, while it shrinks.
_SETTLING = 200
#: The policies whose work is kept.
_REMEMBERED = 8
_RESTS_ON = ("affine bounder",)


@attrs.frozen(eq=False)
class _Found:
    boxes: list[Box]
    proof: Proof


class Polyhedra(Prover):
    name = "template polyhedra"
    priority, heeds_no_end = 7, True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        #: Each policy's work, which goes on where it was stopped; and what has come of it.
        self._work: dict[tuple[str, ...], Iterator[_Found | None]] = {}
        self._found: dict[tuple[str, ...], _Found] = {}
        self._safe: dict[tuple[str, ...], SafeSteps] = {}

    def bound_loss(self, policy: Policy, seconds: float) -> Proof | None:
        """Its bound on the loss is coarse, so it works only for a policy that has none."""
        search, rules = self.search, policy.rules
        is_bounded = search.claims("loss", policy) and search.claims("legality", policy)
        if seconds and self._suits(policy) and not is_bounded:
            deadline = search.clock.elapsed + seconds
            self._work[rules] = self._work.pop(rules, self._proofs(policy))
            for stale in list(self._work)[:-_REMEMBERED]:
                del self._work[stale]
                self._found.pop(stale, None)
                self._safe.pop(stale, None)
            for found in self._work[rules]:
                self._found |= {rules: found} if found else {}
                if search.clock.is_past(deadline):
                    break
        return self._found[rules].proof if rules in self._found else None

    def enclose_states(self, policy: Policy) -> tuple[list[Box], tuple[str, ...]] | None:
        found = self._found.get(policy.rules)
        return None if found is None else (found.boxes, found.proof.rests_on)

    def safe_steps(self, policy: Policy) -> SafeSteps | None:
        return self._safe.get(policy.rules)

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
        steps = _SETTLING * self.search.problem.is_endless
        if image is None or (found := self._by_invariant(template, sides, image, steps)) is None:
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
        return is_small and len(self._moving) > (0 if problem.is_endless else 1)

    def _proofs(self, policy: Policy) -> Iterator[_Found | None]:
        """Ever better ones, with None after each step of the work in between."""
        template = Template(self.search, policy, directions_for(self.search, policy, self._moving))
        problem, ways = self.search.problem, [self._by_widening(template, is_bold=True)]
        ways += [self._by_widening(template, is_bold=False)] * (
            problem.is_endless or problem.horizon > _SHORT
        )
        for way in (*ways, self._by_steps(template, policy)):
            yield from way
            if policy.rules in self._found:
                return

    def _by_widening(self, template: Template, is_bold: bool) -> Iterator[_Found | None]:
        last = None
        for last in template.widened(is_bold):  # noqa: B007 (only the last one counts)
            yield None
        smallest = None
        for each in template.narrowed(*last) if last else ():
            smallest = each if (found := self._by_invariant(template, *each)) else smallest
            yield found
        if smallest is not None and self.search.problem.is_endless:
            yield self._by_invariant(template, *smallest, _SETTLING)

    def _by_invariant(
        self, template: Template, sides: Array, image: Image, steps: int = 0
    ) -> _Found | None:
        """Its images for so many `steps` forget the start, and bound the later costs better."""
        problem, is_rounded = self.search.problem, template.is_invariant(sides, image)
        if image.doubts or not (
            is_rounded or (problem.is_endless and template.is_exactly_invariant(sides, image))
        ):
            return None
        others = template.directions[2 * len(problem.states) :]
        evidence = {"directions": others[: len(others) // 2].tolist(), "sides": sides.tolist()}
        how = f"a polyhedron of {len(sides)} sides that one step maps into itself"
        how += "" if is_rounded else " in exact arithmetic"
        path = [(sides, image)]
        for later in itertools.islice(
            template.carried(image.sides), min(steps, problem.horizon - 1)
        ):
            if later[1].cost > path[-1][1].cost or template.is_still(path[-1][0], later[0]):
                break
            path.append(later)
        return self._along(template, path, how, evidence)

    def _by_steps(self, template: Template, policy: Policy) -> Iterator[_Found | None]:
        problem, boxes, path = self.search.problem, list[Box](), list[Polyhedron]()
        for sides, image in itertools.islice(template.carried(template.start), problem.horizon):
            boxes.append(template.box(sides))
            count = len(boxes) - bool(image.doubts)
            self._safe[policy.rules] = SafeSteps(count, image.doubts, boxes, _RESTS_ON)
            if image.doubts:
                return
            path.append((sides, image))
            is_over = np.isneginf(image.sides).all()
            if is_over or (len(path) == problem.horizon and not problem.is_endless):
                path += [(sides, attrs.evolve(image, cost=0.0))] * (len(path) < problem.horizon)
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
        proof = Proof(total_cost(problem, costs), _RESTS_ON, how, evidence)
        return _Found([*boxes, *boxes[-1:] * (problem.horizon - len(boxes))], proof)
