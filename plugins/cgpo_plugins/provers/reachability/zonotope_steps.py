"""Affine forms, carried from one step into the next. The loss so far is one more of them.

The starts may be a batch of boxes, which lie along the last axis of every array.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from cgpo_framework import Expr, Policy, all_of
from cgpo_framework.plugin import Array, Interval, Variable, may_give_nan, walk
from cgpo_plugins.bounders.affine import Form, form_of
from cgpo_plugins.provers.reachability.boxes import Box

#: Symbols to keep: so many, and so many for each state.
_SYMBOLS, _PER_STATE = 24, 3
#: Far more than the rounding of a sum of symbols, as a share of it.
_ROUNDING = 1e-12
_LOSS, _WEIGHT = (Variable("zonotope", name, float, 0.0, 0.0).expr for name in ("loss", "weight"))


def sweep(
    policy: Policy, starts: Sequence[Interval], known: Sequence[Box] = ()
) -> Iterator[tuple[dict[Expr, Interval], Array, Array]]:
    """Each step's ranges, whether it is surely legal, and the most lost up to and with it.

    That loss is infinite where the forms have overflowed. Boxes that are `known` narrow the ranges.
    """
    problem, step = policy.problem, policy.simulator.step
    legal = all_of(check.holds for check in step.checks)
    names = [*(each.expr for each in problem.states), _LOSS]
    moved = [*step.states, _LOSS - step.reward * _WEIGHT]
    order = [node for node in walk([legal, *moved]) if node.op != "var"]
    forms, shape = [*(Form(*ends) for ends in starts), Form(0.0, 0.0)], np.shape(starts[0][0])
    given, is_finite = [*names, *(each.expr for each in problem.draws)], np.ones(shape, bool)
    for time in range(problem.horizon):
        for name, form in zip(names[:-1], forms, strict=False) if known else ():
            low, high = known[time][name]
            form.low, form.high = np.maximum(form.low, low), np.minimum(form.high, high)
        box = {x: (form.low, form.high) for x, form in zip(names[:-1], forms, strict=False)}
        drawn, weight = [Form(x.low, x.high) for x in problem.draws], problem.discount**time
        with np.errstate(all="ignore"):
            found: dict[Expr, Form] = dict(zip(given, _reduced(forms + drawn, shape), strict=True))
            found[_WEIGHT] = Form(weight, weight)
            for node in order:
                found[node] = form_of(node, [found[arg] for arg in node.args])
            forms = [attrs.evolve(found[node]) for node in moved]
            for width in (form.high - form.low for form in forms):
                is_finite = is_finite & (width >= 0) & (width < math.inf)
        yield box, is_finite & (found[legal].low > 0), np.where(is_finite, forms[-1].high, math.inf)


def may_overflow(policy: Policy, states: Mapping[Expr, Interval]) -> bool:
    """Whether a step from these states could leave every enclosure, by way of NaN."""
    step, draws = policy.simulator.step, {x.expr: (x.low, x.high) for x in policy.problem.draws}
    roots = [step.reward, *step.states, *(check.holds for check in step.checks)]
    return may_give_nan(roots, {**states, **draws})


def _reduced(forms: Sequence[Form], shape: tuple[int, ...]) -> list[Form]:
    """The same sets or larger ones, with a limited number of symbols and each error as a new one.

    The symbols that are given up are those that tie the values together least (Girard, 2005).
    """
    wide = [form for form in forms if np.any(form.low != form.high)]
    parts = [form.parts() for form in wide]
    count = max((len(part[1]) for part in parts if np.ndim(part[1])), default=0)
    slopes, own = np.zeros((len(wide), count, *shape)), np.zeros((2, len(wide), *shape))
    for row, part in enumerate(parts):
        own[0, row], slopes[row], own[1, row] = part
    sizes = np.abs(slopes)
    shares = np.nan_to_num(sizes / sizes.sum(axis=1, keepdims=True))
    ties = shares.sum(axis=0) - shares.max(axis=0, initial=0.0)
    useful = int((ties > _ROUNDING).sum(axis=0).max())
    order, most = np.argsort(-ties, axis=0, kind="stable"), _SYMBOLS + _PER_STATE * len(forms)
    kept, dropped = np.split(np.take_along_axis(slopes, order[None], 1), [min(most, useful)], 1)
    errors = np.abs(dropped).sum(axis=1) + own[1]
    errors += _ROUNDING * errors + 2 * np.spacing(np.abs(own[0]))
    fresh = np.zeros((len(wide), len(wide), *shape))
    fresh[np.diag_indices(len(wide))] = errors
    rows = zip(wide, own[0], np.concatenate([kept, fresh], axis=1), strict=True)
    found = {id(form): Form(form.low, form.high, centre, row, 0.0) for form, centre, row in rows}
    return [found.get(id(form)) or Form(form.low, form.low) for form in forms]
