"""One backward pass of stochastic dual dynamic programming (Pereira and Pinto, 1991).

A *cut* is a linear function that a cost to go is nowhere below. At each step, cuts on the cost of
a state and its actions come from the next step's cuts on the states, by the chain rule. The
stage's program then takes the actions out. A point only says where a cut touches, so any points
give a true bound.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.provers.any_policy.cuts.model import CURVED, LINEAR, NEXT, Model, Stage
from cgpo_plugins.provers.any_policy.cuts.simplex import (
    StageProgram,
    highest,
    over_actions,
    with_one,
)
from cgpo_plugins.provers.any_policy.method import Obstacle

#: Each step cuts again where its program's minimisers go, up to so many times.
_ROUNDS = 2
#: It stops once they cost no more than the cuts said, but for this share of their spread.
_SETTLED = 1e-2
#: A broken limit costs this multiple of the steepest cost, for every step of the horizon.
_PENALTY = 10.0
#: Each cut is lowered by this share of its terms, which is far more than their rounding.
_ROUNDING = 1e-13
#: Measured seconds for a call into NumPy, for a cut at a point, and for each number of a point.
_PER_CALL, _PER_PRODUCT, _PER_NUMBER = 2.5e-6, 1.2e-9, 1.5e-8


class Sweep:
    """Cuts are [node, cut, column]."""

    def __init__(self, model: Model, count: Callable[[float], None]) -> None:
        """It reports its work to `count`, in seconds."""
        self.model, self._charge = model, count
        #: For each step, the cuts on the cost of a state and its actions.
        self.cuts: list[Array] = []
        self.bound = -np.inf
        self._count = len(model.states)
        self._penalty = _PENALTY * model.problem.horizon * max(model.steepness, 1e-9)
        with np.errstate(all="ignore"):
            self._chords = [atom.chord() for atom in model.atoms]

    def run(self, points: Sequence[Array]) -> Iterator[None]:
        """Cut at each step's [node, point, state or action], and yield after each."""
        model, nothing = self.model, np.zeros((1, 1, 1 + self._count))
        #: The cost to go is the sum of these. Those before the last are the atoms' costs at this
        #: step and the next ones, which no action can change any more. Kept apart, each is a
        #: function of few sums of the states, and needs far fewer cuts. Their worst cases differ,
        #: so this holds only for the mean.
        families = [nothing] * (model.delay + 1)
        for time in reversed(range(model.problem.horizon)):
            with np.errstate(all="ignore"):
                families = self._step_back(time, points[time], families)
            if not all(np.isfinite(each).all() for each in families):
                raise Obstacle("a term of the dynamics works against the cost, and has no bound")
            yield None
        self.cuts.reverse()
        starts, costs = with_one(model.starts), np.zeros(len(model.starts))
        for node, family in itertools.product(np.unique(model.start_nodes), families):
            is_own = model.start_nodes == node
            costs[is_own] += (starts[is_own] @ family[node].T).max(axis=1)
        self.bound = float(costs.max() if model.chances is None else costs @ model.start_chances)

    def program(self, time: int, points: Array, cuts: Array) -> StageProgram:
        model = self.model
        return StageProgram(points, cuts, model.limits(time), model.low, model.high, self._penalty)

    def solve(self, program: StageProgram) -> tuple[Array, Array]:
        program.priced = program.rounds = 0
        found = program.solve()
        self._charge(_PER_CALL * (40 + 40 * program.rounds) + _PER_PRODUCT * program.priced)
        self._charge(_PER_NUMBER * found[1].size * program.rounds * (len(self.model.low) + 2))
        return found

    def values(self, stage: Stage, points: Array) -> tuple[Array, list[Array]]:
        """[node, outcome, column, point] at some points; and the atoms' arguments there."""
        model, forms, arguments = self.model, stage.forms, []
        values = np.zeros((*forms.shape[:2], forms.shape[-1], points.shape[1]))
        values[:, :, : model.width] = with_one(points).mT[:, None]
        for place, atom in enumerate(model.atoms):
            arguments.append((forms[:, :, None, NEXT + self._count + place] @ values)[:, :, 0])
            values[:, :, model.width + place] = atom.value(arguments[-1])
        self._charge(_PER_NUMBER * values.size + _PER_CALL * (40 + 20 * len(model.atoms)))
        return values, arguments

    def _step_back(self, time: int, points: Array, later: list[Array]) -> list[Array]:
        model, stage = self.model, self.model.stage(time)
        fixed = [
            over_actions(self._cuts(stage, points, costs, ahead), model.low, model.high)
            for costs, ahead in [([CURVED], []), *(([], [x]) for x in later)][: model.delay]
        ]
        costs = [LINEAR] if model.delay else [LINEAR, CURVED]
        cuts = [self._cuts(stage, points, costs, later[-2:])]
        program, states = self.program(time, points, cuts[0]), points[..., : self._count]
        for _ in range(_ROUNDS):
            actions, promised = self.solve(program)
            points = np.concatenate([states, actions], axis=-1)
            cuts.append(self._cuts(stage, points, costs, later[-2:]))
            reached = (cuts[-1] * with_one(points)).sum(axis=-1)
            program.add(cuts[-1])
            if np.mean(reached - promised) <= _SETTLED * reached.std():
                break
        self.solve(program)
        self.cuts.append(np.concatenate(cuts, axis=1))
        return [*fixed, program.cuts()]

    def _cuts(self, stage: Stage, points: Array, costs: list[int], later: list[Array]) -> Array:
        """One at each point, on some forms of the cost plus some families of the next step."""
        model, forms, first = self.model, stage.forms, NEXT + self._count
        values, arguments = self.values(stage, points)
        #: [node, outcome, form, point]: the weight of each form in the cut.
        weights = np.zeros((*forms.shape[:3], points.shape[1]))
        weights[:, :, costs] = 1.0
        after, constant = np.ones((*forms.shape[:2], 1 + self._count, points.shape[1])), 0.0
        np.matmul(forms[:, :, NEXT:first], values, out=after[:, :, 1:])
        for family in later:
            chosen = self._highest(model.problem.discount * family, stage.successors, after)
            weights[:, :, NEXT:first] += chosen[:, :, 1:]
            constant = constant + chosen[:, :, 0]
        for place in reversed(range(len(model.atoms))):
            weight = (forms[:, :, None, :, model.width + place] @ weights)[:, :, 0]
            slope, intercept = model.atoms[place].tangent(arguments[place])
            if (is_negative := weight < 0).any():  # then it must be bounded from above
                slope, intercept = (
                    np.where(is_negative, *pair)
                    for pair in zip(self._chords[place], (slope, intercept), strict=True)
                )
            weights[:, :, first + place] = weight * slope
            constant = constant + weight * intercept
        cuts, at = forms[..., : model.width].mT @ weights, values[:, :, : model.width]
        cuts[:, :, 0] += constant - (stage.errors[:, :, None] @ np.abs(weights))[:, :, 0]
        if model.chances is not None:
            cuts = (model.chances @ cuts.reshape(len(model.chances), -1)).reshape(at[:, 0].shape)
        else:
            worst = (cuts * at).sum(axis=2).argmax(axis=1)
            cuts = np.take_along_axis(cuts, worst[:, None, None], axis=1)[:, 0]
        cuts[:, 0] -= _ROUNDING * np.abs(cuts * at[:, 0]).sum(axis=1)
        return cuts.mT

    def _highest(self, family: Array, nodes: Array, states: Array) -> Array:
        """The highest cut at [node, outcome, column, point] states, in the nodes they reach."""
        self._charge(_PER_PRODUCT * states[:, :, 0].size * family.shape[1])
        if len(family) > 1:
            own = family[nodes.ravel()].mT
            found = highest(states.reshape(len(own), *states.shape[2:]).mT, own)
            return np.take_along_axis(own, found[:, None], axis=-1).reshape(states.shape)
        # Any cut is true, so single precision may choose it.
        centre = states.mean(axis=(0, 1, 3))
        centred = family[0].T.copy()
        centred[0] = centre @ centred
        centred[0], centre[0] = centred[0] - centred[0].max(), 0.0
        rows = (states - centre[:, None]).mT.astype(np.float32).reshape(-1, len(centre))
        found = highest(rows[None], centred.astype(np.float32)[None])[0]
        return family[0].take(found, axis=0).reshape(states.mT.shape).mT
