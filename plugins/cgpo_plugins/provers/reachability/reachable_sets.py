"""Bounds whose cost grows only linearly with the horizon: a box of states for each step.

Each box is the image of the one before. The sum of each step's worst reward bounds the return,
and a policy that is legal from every box never violates. Once a box maps into itself, it serves
for all the steps that are left.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any

import attrs

from cgpo_framework import Policy
from cgpo_framework.plugin import Proof, Prover, SafeSteps, Search, Subject
from cgpo_plugins.provers.reachability.boxes import Box, holds, hull, widened
from cgpo_plugins.provers.reachability.one_step import Image, OneStep
from cgpo_plugins.provers.reachability.paths import Frame, Path, ahead_of, hull_of, total_of
from cgpo_plugins.provers.reachability.saved_sets import checked_path, saved_sets

#: A box that maps into itself may stand for the later ones if it loses only this share more.
_LOSS = 0.01
#: Widenings to try for such a box, and programs for legality when one for all steps has failed.
_GUESSES, _MOST_PROGRAMS = 3, 64
#: Affine arithmetic takes 50 microseconds a node. It gets so many nodes, and beside the solvers
#: more for each second that it has.
_TIGHT_NODES, _TIGHT_NODES_PER_SECOND = 4_000, 5_000
#: The policies whose first sweep is kept.
_REMEMBERED = 8

#: In a check, the tightest bounder serves wherever the saved sets need it.
_EVERY_NODE = 10**12
#: Where another prover's check builds on sets, each side's get this share of its time.
_FOR_SETS = 0.3


@attrs.frozen(eq=False)
class Region:
    """What reachable sets have shown, for other provers to build on."""

    #: For each step, it holds the states in which a decision is made, up to the first violation.
    boxes: list[Box]
    #: The same for all steps.
    box: Box
    #: Whether the policy is proven legal, and the bound so far.
    is_legal: bool
    bound: float
    #: For each step, the part of that from there on.
    ahead: list[float]
    rests_on: tuple[str, ...]
    #: The boxes as a run file keeps them, unless they are too many.
    evidence: dict[str, Any] | None


def proven_region(search: Search, policy: Policy | None = None) -> Region | None:
    """The best that the run's reachable sets have for a policy, or for all plans."""
    sets = search.provers.get(ReachableSets.name)
    return sets.region(policy) if isinstance(sets, ReachableSets) else None


def bound_so_far(search: Search, policy: Policy) -> float:
    """The bound on a policy's regret that a new proof has to beat."""
    own = (each for each in search.certificates if each.policy.rules == policy.rules)
    return next((each.upper_bound for each in own), math.inf)


def checked_region(
    search: Search, policy: Policy | None, evidence: Mapping[str, Any], seconds: float
) -> Region | None:
    """What a region's evidence can be shown to hold, in a share of a whole check's `seconds`."""
    sets, seconds = search.provers.get(ReachableSets.name), _FOR_SETS * seconds
    return sets.checked(policy, evidence, seconds) if isinstance(sets, ReachableSets) else None


def _region(one: OneStep, path: Path, proof: Proof | None) -> Region | None:
    if not path or one.may_give_nan(hull_of(path)):
        return None
    return Region(
        [box for box, _ in path],
        hull_of(path),
        proof is not None,
        math.inf if proof is None else proof.upper_bound,
        ahead_of(path, one.problem),
        (ReachableSets.name, *one.sources),
        _evidence(path, is_legal=False) if proof is None else proof.evidence,
    )


def _evidence(path: Path, is_legal: bool) -> dict[str, Any] | None:
    sets = saved_sets(path)
    return None if sets is None else {"sets": sets, "legal": is_legal}


class ReachableSets(Prover):
    name = "reachable sets"
    priority, heeds_no_end = 5, True

    def bound_plans(self, seconds: float) -> Proof | None:
        if not seconds:
            return self._total(*self._plans)
        one, earlier = self._step(None, 0), self._plans[1]
        # Plans soon reach everywhere, so the ends of their states are not worth programs.
        one.deadline, one.solves_states = self.search.clock.elapsed + seconds, False
        return self._total(
            one, list(self._sweep(one, Frame.of_plans(self.search.problem), earlier))
        )

    def region(self, policy: Policy | None = None) -> Region | None:
        """For a policy, or for all plans, with no further work by solvers."""
        if policy is None:
            (one, path), proof = self._plans, self.bound_plans(0.0)
        else:
            self.bound_loss(policy, 0.0)
            one, path, proof = self._tries[policy.rules]
        return _region(one, path, proof)

    def enclose_states(self, policy: Policy) -> tuple[list[Box], tuple[str, ...]] | None:
        region = self.region(policy)
        return None if region is None else (region.boxes, region.rests_on)

    def safe_steps(self, policy: Policy) -> SafeSteps | None:
        if policy.rules not in self._tries:
            return None
        one, path, _ = self._tries[policy.rules]
        count = next((i for i, (_, x) in enumerate(path) if not x.surely_legal), len(path))
        if not path or one.may_give_nan(hull_of(path[: count + 1])):
            return None
        boxes = [box for box, _ in path[: count + 1]]
        return SafeSteps(count, one.doubts(boxes[-1]), boxes, tuple(one.sources))

    def check(
        self, about: Subject, policy: Policy, evidence: Mapping[str, Any], seconds: float
    ) -> Proof | None:
        found = self._checked(None if about == "plans" else policy, evidence, seconds)
        return None if found is None or about == "regret" else found[2]

    def checked(
        self, policy: Policy | None, evidence: Mapping[str, Any], seconds: float
    ) -> Region | None:
        """The region along saved sets."""
        found = self._checked(policy, evidence, seconds)
        return None if found is None else _region(*found)

    def _checked(
        self, policy: Policy | None, evidence: Mapping[str, Any], seconds: float
    ) -> tuple[OneStep, Path, Proof | None] | None:
        problem = self.search.problem
        cheap, careful = (self._step(policy, nodes) for nodes in (0, _EVERY_NODE))
        careful.deadline = self.search.clock.elapsed + seconds
        frame = Frame.of_plans(problem) if policy is None else Frame.of_policies(problem)
        if (path := checked_path(evidence["sets"], frame, cheap, careful)) is None:
            return None
        if policy is None:
            return careful, path, self._total(careful, path)
        return careful, path, self._proof(careful, path) if evidence["legal"] else None

    @cached_property
    def _plans(self) -> tuple[OneStep, Path]:
        one = self._step(None, 0)
        return one, list(self._sweep(one, Frame.of_plans(self.search.problem), []))

    def bound_loss(self, policy: Policy, seconds: float) -> Proof | None:
        """The first call with time only settles legality, if that is open. The next tightens."""
        deadline = self.search.clock.elapsed + seconds
        if policy.rules not in self._tries:
            self._tries[policy.rules] = self._first_try(policy)
        one, path, proof = self._tries[policy.rules]
        if not seconds:
            return proof
        if proof is None:
            one.deadline = deadline - seconds / 3
            if (proof := self._proof(one, path)) is not None:
                self._tries[policy.rules] = one, path, proof
                return proof
        nodes = _TIGHT_NODES + int(_TIGHT_NODES_PER_SECOND * seconds)
        one = self._step(policy, nodes)
        one.deadline = deadline - seconds / 5  # the rest is for legality
        path = self._path(one, path)
        one.deadline = deadline
        tighter = self._proof(one, path, known=proof)
        if tighter is not None and (proof is None or tighter.upper_bound <= proof.upper_bound):
            self._tries[policy.rules] = one, path, tighter
        return tighter

    @cached_property
    def _tries(self) -> dict[tuple[str, ...], tuple[OneStep, Path, Proof | None]]:
        return {}

    def _first_try(self, policy: Policy) -> tuple[OneStep, Path, Proof | None]:
        for stale in list(self._tries)[:-_REMEMBERED]:
            del self._tries[stale]
        path = self._path(one := self._step(policy, _TIGHT_NODES), [])
        return one, path, self._proof(one, path)

    def _step(self, policy: Policy | None, tight_nodes: int) -> OneStep:
        """A policy's loss is to be bounded, or else the plans' reward."""
        step = self.search.pool.planner.step if policy is None else policy.simulator.step
        return OneStep(
            self.search, step, step.reward if policy is None else -step.reward, tight_nodes
        )

    def _path(self, one: OneStep, earlier: Path) -> Path:
        return list(self._sweep(one, Frame.of_policies(self.search.problem), earlier))

    def _proof(self, one: OneStep, path: Path, known: Proof | None = None) -> Proof | None:
        """The bound along a path, if the policy is legal there, or is `known` to be."""
        if any(not math.isfinite(high - low) for box, _ in path for low, high in box.values()):
            return None
        discount = self.search.problem.discount
        if not math.isfinite(
            sum(each.size * discount**time for time, (_, each) in enumerate(path))
        ):
            return None  # a return that overflows is a violation too
        doubtful = list({id(box): box for box, image in path if not image.surely_legal}.values())
        if doubtful and known is not None:
            one.sources.update(dict.fromkeys(known.rests_on))
        elif doubtful and not (
            one.is_legal(reduce(hull, doubtful))
            or (1 < len(doubtful) <= _MOST_PROGRAMS and all(map(one.is_legal, doubtful[::-1])))
        ):
            return None
        return self._total(one, path)

    def _total(self, one: OneStep, path: Path) -> Proof | None:
        if path and one.may_give_nan(hull_of(path)):
            return None
        problem, is_of_plans = self.search.problem, one.step is self.search.pool.planner.step
        frame = Frame.of_plans(problem) if is_of_plans else Frame.of_policies(problem)
        if problem.is_endless and not frame.lasts(path):
            return None
        how, total = "a box that holds the states at each step", total_of(path, problem)
        return Proof(total, tuple(one.sources), how, _evidence(path, is_legal=True))

    def _sweep(self, one: OneStep, frame: Frame, earlier: Path) -> Iterator[tuple[Box, Image]]:
        """For each step, the states that episodes which are still going can be in.

        An `earlier` path only warns against taking a passing level for one that lasts.
        """
        lowest = [*accumulate((image.worst for _, image in earlier[::-1]), min)][::-1]
        problem, within = self.search.problem, frame.within

        def steady(first: Box, image: Image, left: int, stride: float) -> tuple[Box, Image] | None:
            """A box around the first that holds all later states, and is hardly any worse."""
            box, allowed = first, image.worst + _LOSS * abs(image.worst)
            for guess in range(_GUESSES + 1):
                moved = within(image.states)
                if moved is None or image.worst > allowed:
                    break
                if guess and stride > 1:
                    moved = one.stays(first, box, moved, left)
                if holds(box, moved):
                    return box, image
                if guess < _GUESSES:
                    legal, box = image.surely_legal, widened(box, moved, 1 if guess else stride)
                    image = one.image(box, content=box)
                    if legal and not image.surely_legal:
                        break
            return None

        box, before, next_try = frame.start, math.nan, 1
        for time in range(problem.horizon):
            if box is None:
                return
            image, left = one.image(box), problem.horizon - time
            level = image.worst == before or abs(image.worst - before) <= _LOSS * abs(before)
            moved = within(image.states)
            settled = moved is not None and holds(box, moved, nearly=True)
            # A box that still shrinks where episodes end may yet run empty.
            level &= not (settled and image.may_end and moved != box)
            level &= time >= len(lowest) or image.worst <= lowest[time] + _LOSS * abs(lowest[time])
            if level and (settled or (time >= next_try and left > 2 * _GUESSES)):
                next_try = 2 * time + 1
                may_creep = one.deadline is not None and not problem.is_endless
                for stride in (1.0, 1.2 * left) if may_creep else (1.0,):
                    if found := steady(box, image, left, stride):
                        yield from [found] * left
                        return
            yield box, image
            box, before = moved, image.worst
