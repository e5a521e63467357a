"""A zonotope of states for each step: affine forms, carried from one step into the next.

A box forgets that a large stock means a small order on its way, so with a lead time it grows
without end. A zonotope keeps such ties. The loss so far is one more of its coordinates.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce

import attrs
import numpy as np

from cgpo_framework import Expr, Policy, all_of
from cgpo_framework.plugin import Array, Proof, Prover, Variable, may_give_nan, walk
from cgpo_plugins.bounders.affine import Form, form_of
from cgpo_plugins.provers.reachability.boxes import Box, hull
from cgpo_plugins.provers.reachability.reachable_sets import Region, proven_region

#: Symbols to keep: so many, and so many for each state. With more states than this, it is too slow.
_SYMBOLS, _PER_STATE, _MOST_STATES = 24, 3, 100
#: From this step on, it stops unless its boxes are narrower than the reachable sets' by this share.
_FIRST_LOOK, _GAIN = 12, 0.1
#: An episode of so many operations takes about 0.05 s, so it is not kept waiting for its turn.
_CHEAP = 1_000
#: Far more than the rounding of a sum of symbols, as a share of it.
_ROUNDING = 1e-12
_LOSS, _WEIGHT = (Variable("zonotope", name, float, 0.0, 0.0).expr for name in ("loss", "weight"))


class Zonotopes(Prover):
    name = "zonotopes"
    priority = 6

    @cached_property
    def _latest(self) -> dict[tuple[str, ...], tuple[list[Box], Proof] | None]:
        return {}

    def bound_loss(self, policy: Policy, seconds: float) -> Proof | None:
        problem = self.search.problem
        numeric = sum(each.kind is not bool for each in problem.states)
        suits = problem.terminal.op == "const" and not problem.terminal.value
        suits &= 1 < numeric <= _MOST_STATES and policy.rules not in self._latest
        is_cheap = problem.horizon > _FIRST_LOOK and policy.simulator.cost <= _CHEAP
        if suits and (seconds or is_cheap):
            self._latest.clear()
            deadline = math.inf if is_cheap else self.search.clock.elapsed + seconds
            proof = self._prove(policy, deadline)
            if proof is not None or not self.search.clock.is_past(deadline):  # or else try again
                self._latest[policy.rules] = proof
        found = self._latest.get(policy.rules)
        return found and found[1]

    def enclose_states(self, policy: Policy) -> tuple[list[Box], tuple[str, ...]] | None:
        found = self._latest.get(policy.rules)
        return found and (found[0], found[1].rests_on)

    def _prove(self, policy: Policy, deadline: float) -> tuple[list[Box], Proof] | None:
        problem, step, clock = self.search.problem, policy.simulator.step, self.search.clock
        region = proven_region(self.search, policy)
        if region is not None and len(region.boxes) < problem.horizon:
            return None
        boxes, losses, is_proven = [], [], region is not None and region.is_legal
        for time, (box, is_legal, loss) in enumerate(self._sweep(policy, region)):
            clock.check()
            boxes.append(box)
            losses.append(loss)
            is_idle = time == _FIRST_LOOK and region and not _is_narrower(box, region.boxes[time])
            if not (is_legal or is_proven) or is_idle or clock.is_past(deadline):
                return None
        draws = {each.expr: (each.low, each.high) for each in problem.draws}
        roots = [step.reward, *step.states, *(check.holds for check in step.checks)]
        if len(boxes) < problem.horizon or may_give_nan(roots, reduce(hull, boxes) | draws):
            return None
        rests_on = ("affine bounder", *(region.rests_on if region else ()))
        return boxes, Proof(losses[-1], rests_on, "a zonotope that holds the states at each step")

    def _sweep(self, policy: Policy, region: Region | None) -> Iterator[tuple[Box, bool, float]]:
        """Each step's box, whether it is surely legal, and the most lost up to and with it."""
        problem, step = self.search.problem, policy.simulator.step
        legal = all_of(check.holds for check in step.checks)
        names = [*(each.expr for each in problem.states), _LOSS]
        moved = [*step.states, _LOSS - step.reward * _WEIGHT]
        order = [node for node in walk([legal, *moved]) if node.op != "var"]
        forms = [*(Form(each.low, each.high) for each in problem.states), Form(0.0, 0.0)]
        for time in range(problem.horizon):
            known = region.boxes[time] if region else {}
            for name, form in zip(names, forms, strict=True):
                low, high = known.get(name, (-math.inf, math.inf))
                form.low, form.high = max(float(form.low), low), min(float(form.high), high)
            box = {x: (form.low, form.high) for x, form in zip(names[:-1], forms, strict=False)}
            drawn = [Form(each.low, each.high) for each in problem.draws]
            given = [*names, *(each.expr for each in problem.draws)]
            weight = problem.discount**time
            with np.errstate(all="ignore"):
                found: dict[Expr, Form] = dict(zip(given, _reduced(forms + drawn), strict=True))
                found[_WEIGHT] = Form(weight, weight)
                for node in order:
                    found[node] = form_of(node, [found[arg] for arg in node.args])
            forms = [attrs.evolve(found[node]) for node in moved]
            if not all(0 <= float(form.high) - float(form.low) < math.inf for form in forms):
                return
            yield box, bool(found[legal].low > 0), float(forms[-1].high)


def _is_narrower(box: Box, other: Box) -> bool:
    return any(b - a < (1 - _GAIN) * (other[x][1] - other[x][0]) for x, (a, b) in box.items())


def _reduced(forms: Sequence[Form]) -> list[Form]:
    """The same sets or larger ones, with a limited number of symbols and each error as a new one.

    The symbols that are given up are those that tie the values together least (Girard, 2005).
    """
    wide = [form for form in forms if form.low != form.high]
    parts = [form.parts() for form in wide]
    count = max((np.size(part[1]) for part in parts), default=0)
    slopes: Array = np.array([np.broadcast_to(part[1], count) for part in parts]).reshape(
        len(wide), count
    )
    sizes = np.abs(slopes)
    shares = np.nan_to_num(sizes / sizes.sum(axis=1, keepdims=True))
    ties = shares.sum(axis=0) - shares.max(axis=0, initial=0.0)
    order = np.argsort(-ties, kind="stable")
    kept = order[: min(_SYMBOLS + _PER_STATE * len(forms), int((ties > _ROUNDING).sum()))]
    errors = sizes[:, order[len(kept) :]].sum(axis=1) + [part[2] for part in parts]
    errors += _ROUNDING * errors + 2 * np.spacing(np.abs([part[0] for part in parts]))
    rows = zip(parts, np.hstack([slopes[:, kept], np.diag(errors)]), strict=True)
    found = {
        id(form): Form(form.low, form.high, part[0], row, 0.0)
        for form, (part, row) in zip(wide, rows, strict=True)
    }
    return [found.get(id(form)) or Form(form.low, form.low) for form in forms]
