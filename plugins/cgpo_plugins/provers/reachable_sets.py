"""Bounds whose cost grows only linearly with the horizon: a box of states for each step.

Each box is the image of the one before. The sum of each step's worst reward bounds the return,
and a policy that is legal from every box never violates. Once a box maps into itself, it serves
for all the steps that are left.
"""

import math
from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import accumulate

import attrs

from cgpo_framework import Expr, Policy, all_of
from cgpo_framework.plugin import Proof, Prover, Search
from cgpo_plugins.provers.boxes import Box, holds, hull, narrowed, widened
from cgpo_plugins.provers.ending import may_start_over
from cgpo_plugins.provers.one_step import Image, OneStep

#: A box that maps into itself may stand for the later ones if it loses only this share more.
_LOSS = 0.01
#: Widenings to try for such a box, and programs for legality when one for all steps has failed.
_GUESSES, _MOST_PROGRAMS = 3, 64
#: Affine arithmetic takes 50 microseconds a node. It gets so many nodes, and beside the solvers
#: more for each second of the time limit.
_TIGHT_NODES, _TIGHT_NODES_PER_SECOND = 4_000, 500
#: The policies whose first sweep is kept.
_REMEMBERED = 8

#: For each step, its box of states and their image.
Path = list[tuple[Box, Image]]


def _hull(path: Path) -> Box:
    return reduce(hull, {id(box): box for box, _ in path}.values())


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
    rests_on: tuple[str, ...]


def proven_region(search: Search, policy: Policy | None = None) -> Region | None:
    """The best that the run's reachable sets have for a policy, or for all plans."""
    sets = search.provers.get(ReachableSets.name)
    return sets.region(policy) if isinstance(sets, ReachableSets) else None


class ReachableSets(Prover):
    name = "reachable sets"
    priority = 5

    def bound_plans(self, seconds: float) -> Proof | None:
        if not seconds:
            return self._total(*self._plans)
        one, earlier = self._plans
        one = OneStep(self.search, one.step, one.worst, 0)
        # Plans soon reach everywhere, so the ends of their states are not worth programs.
        one.deadline, one.solves_states = self.search.clock.elapsed + seconds, False
        return self._total(one, list(self._sweep(one, self._kept, None, earlier)))

    def region(self, policy: Policy | None = None) -> Region | None:
        """For a policy, or for all plans, with no further work by solvers."""
        if policy is None:
            (one, path), proof = self._plans, self.bound_plans(0.0)
        else:
            self.bound_loss(policy, 0.0)
            one, path, proof = self._tries[policy.rules]
        if not path or one.may_give_nan(_hull(path)):
            return None
        bound = math.inf if proof is None else proof.upper_bound
        return Region(
            [box for box, _ in path],
            _hull(path),
            proof is not None,
            bound,
            (self.name, *one.sources),
        )

    @cached_property
    def _kept(self) -> Expr:
        """Plans are legal, so their states keep the invariants."""
        return all_of(each.holds for each in self.search.problem.invariants)

    @cached_property
    def _plans(self) -> tuple[OneStep, Path]:
        step = self.search.pool.planner.step
        one = OneStep(self.search, step, step.reward, 0)
        return one, list(self._sweep(one, self._kept, None, []))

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
        nodes = _TIGHT_NODES + int(_TIGHT_NODES_PER_SECOND * self.search.clock.limit)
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

    def _step(self, policy: Policy, tight_nodes: int) -> OneStep:
        step = policy.simulator.step
        return OneStep(self.search, step, -step.reward, tight_nodes)

    def _path(self, one: OneStep, earlier: Path) -> Path:
        problem = self.search.problem
        # An implied end of an action's range binds plans only.
        ranged = not any(any(action.implied) for action in problem.actions)
        return list(self._sweep(one, all_of([]), problem.reach if ranged else None, earlier))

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
        """Add up the steps as the simulator does, so that rounding cannot cross the bound."""
        problem = self.search.problem
        if path and one.may_give_nan(_hull(path)):
            return None
        going, ended = 0.0, [0.0] * may_start_over(problem)
        for time, (_, image) in enumerate(path):
            weight = problem.discount**time
            if image.may_end:
                ended.append(going + min(image.worst, image.if_ending) * weight)
            going += min(image.worst, image.if_going) * weight
        if len(path) == problem.horizon or not ended:
            ended.append(going)
        total = math.inf if any(map(math.isnan, ended)) else max(ended)
        return Proof(total, tuple(one.sources), "a box that holds the states at each step")

    def _sweep(
        self, one: OneStep, kept: Expr, reach: Box | None, earlier: Path
    ) -> Iterator[tuple[Box, Image]]:
        """For each step, the states that episodes which are still going can be in.

        An `earlier` path only warns against taking a passing level for one that lasts.
        """
        lowest = [*accumulate((image.worst for _, image in earlier[::-1]), min)][::-1]
        problem = self.search.problem
        going = kept & ~problem.terminal

        def within(box: Box) -> Box | None:
            if reach is not None:
                box = {x: (max(a, reach[x][0]), min(b, reach[x][1])) for x, (a, b) in box.items()}
            return narrowed(box, going)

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
                    image = one.image(box, only_exits=True)
                    if legal and not image.surely_legal:
                        break
            return None

        start = {state.expr: (state.low, state.high) for state in problem.states}
        box, before, next_try = narrowed(start, problem.valid_start & going), math.nan, 1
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
                for stride in (1.0, 1.2 * left) if one.deadline is not None else (1.0,):
                    if found := steady(box, image, left, stride):
                        yield from [found] * left
                        return
            yield box, image
            box, before = moved, image.worst
