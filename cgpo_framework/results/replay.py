"""A policy on recorded data, cut into episodes, beside the rule in use."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cgpo_framework import limits
from cgpo_framework.engine.baseline import Baseline, baseline_on
from cgpo_framework.engine.measures import Measurement
from cgpo_framework.engine.returns import ending_at_invariants, mean_and_margin
from cgpo_framework.errors import InputError, shorten
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.variables import exprs
from cgpo_framework.model.data import column_finder, read_columns
from cgpo_framework.model.observability import HOLDER
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.recorded import Recorded, Source, sources_of
from cgpo_framework.model.sampling import draw_episodes
from cgpo_framework.model.simulator import Episodes, Simulator
from cgpo_framework.policy.policy import Policy
from cgpo_framework.results.simulation import QUANTILES, Simulation

#: One episode's interval comes from so many blocks of steps at least and at most. Each has at least
#: so many steps, so that it depends little on the one before.
_BLOCKS, _LEAST_STEPS = (5, 13), 14
#: Rows count as the history's own if a run of them is too long to match by a chance of this.
_BY_CHANCE = 1e-4
#: A sample is told by its values if this share of them are distinct; and else by all its counts,
#: if it has so many different values.
_MOSTLY, _TELLING_VALUES = 0.9, 5
#: The numbers that a replay's paths may hold, 800 MB.
_MOST_NUMBERS = 100_000_000


def replay(policy: Policy, baseline: Sequence[str], data: Any, seed: int) -> Simulation:
    """Draws that the data lacks are sampled, as are starts that may vary."""
    policies = [policy, baseline_on(policy.problem, baseline)] if baseline else [policy]
    problem = policies[-1].problem  # it has a clock if either reads the step
    sources, rows = _matched(problem, data)
    steps = _steps(problem, len(rows))
    stride = problem.period * math.ceil(steps / problem.period)  # each starts with a block
    places = np.arange(0, len(rows) - steps + 1, stride)[:, None] + np.arange(steps)
    values = rows[places]
    recorded = Recorded(ending_at_invariants(problem), sources, steps)
    usual = Simulator(attrs.evolve(problem, horizon=steps))
    drawn = draw_episodes(usual, np.random.default_rng(seed), len(values))
    start, noise = map(np.concatenate, zip(*drawn, strict=True))
    start, noise = recorded.fed(start, noise, rows, places)
    simulators = (Simulator(recorded.problem, recorded.within(x.expressions)) for x in policies)
    run, *others = (each.run(start, noise, record=True) for each in simulators)
    if not (is_defined := np.isfinite(run.returns)).any():
        raise InputError(
            "No episode of the data had a defined return. Check the rule and the data."
        )
    paths = np.moveaxis(np.concatenate([run.states[:, :-1], run.actions], axis=-1), -1, 0)
    known = dict(zip(exprs([*problem.states, *problem.actions]), paths, strict=True))
    is_outside = recorded.outside(values, known)
    returns, shared = run.returns[is_defined], float(_in_sample(sources, rows)[places].mean())
    notes = [*_warnings(sources, is_outside, shared), *_about_rows(len(rows), places, problem)]
    for who, each in zip(("policy", "baseline"), (run, *others), strict=False):
        notes += _about_faults(who, each, places)
    notes += _about_sources(problem, recorded, sources)
    return Simulation(
        episodes=len(values),
        seed=seed,
        mean=float(returns.mean()) + 0.0,
        confidence_interval=_interval(problem, run.rewards[is_defined]),
        standard_deviation=float(returns.std(ddof=int(len(returns) > 1))),
        quantiles={f"{share:g}": float(np.quantile(returns, share)) for share in QUANTILES},
        inside_intervals=float(np.mean(~is_outside.any(axis=(1, 2)))),
        coverage=problem.coverage,
        violations=float(np.mean(run.faults > 0)),
        measures=_measures(recorded, policies[0], start, noise),
        baseline=_gain(problem, baseline, run, others[0]) if others else None,
        rows=len(values) * steps,
        rows_outside=float(is_outside.any(axis=-1).mean()),
        rows_in_sample=shared,
        notes=tuple(notes),
    )


def _matched(problem: Problem, data: Any) -> tuple[list[Source], Array]:
    """The sources that have a column, and [row, source]."""
    data, find = column_finder(data)
    every = sources_of(problem)
    named = [(x, name) for x in every if (name := find([x.variable.label, *x.variable.spellings]))]
    if not named:
        wanted = shorten(", ".join(each.variable.label for each in every), 300)
        raise InputError(
            f"No column of the data is named as a draw or a series of the model. Name one of them "
            f"as one of these: {wanted}."
            if every
            else "The model has no draw or series that data could replace. Leave out --data."
        )
    rows = np.stack(read_columns(data, [name for _, name in named]), axis=-1)
    for (source, name), column in zip(named, rows.T, strict=True):
        is_bool, is_whole = (
            source.value.kind is bool,
            source.value.kind is int and not source.is_ordered,
        )
        is_off = ~np.isin(column, (0, 1)) if is_bool else (column % 1 != 0) & is_whole
        for row in np.flatnonzero(is_off)[:1]:
            raise InputError(
                f"The column {name} has {column[row]:g} in row {row + 1} of the data, and the "
                f"model takes only {'0 or 1' if is_bool else 'whole numbers'} there. Mend it."
            )
    numbers = len(rows) * (len(problem.states) + len(problem.actions) + 2 * len(problem.draws) + 8)
    limits.at_most("The number of values in a replay", numbers, _MOST_NUMBERS, "Give fewer rows.")
    return [source for source, _ in named], rows


def _steps(problem: Problem, rows: int) -> int:
    if rows < problem.horizon and problem.has_final_reward:
        raise InputError(
            f"The data has {rows} rows, and the final reward comes after {problem.horizon} steps. "
            "Give at least that many rows."
        )
    return min(rows, limits.HORIZON if problem.is_endless else problem.horizon)


def _interval(problem: Problem, rewards: Array) -> tuple[float, float] | None:
    """That of the mean return, from [episode, step]. One episode is cut into blocks of steps."""
    count, steps = rewards.shape
    mean, margin = mean_and_margin(rewards.sum(axis=1))
    if count == 1:  # a block holds whole periods of the history, so that all blocks are alike
        periods = steps // problem.period
        blocks = min(_BLOCKS[1], periods // math.ceil(_LEAST_STEPS / problem.period))
        if blocks < _BLOCKS[0] or problem.discount != 1:
            return None
        parts = np.split(rewards[0], problem.period * (np.arange(1, blocks) * periods // blocks))
        margin = steps * mean_and_margin(np.array([each.mean() for each in parts]))[1]
    return mean - margin + 0.0, mean + margin + 0.0


def _gain(problem: Problem, rules: Sequence[str], ours: Episodes, theirs: Episodes) -> Baseline:
    is_defined = np.isfinite(ours.returns) & np.isfinite(theirs.returns)
    broke = float(np.mean(theirs.faults > 0)), float(np.mean(ours.faults > 0))
    found = Baseline(tuple(rules), None, None, None, *broke, len(is_defined))
    if not is_defined.any():
        return found
    gains = ours.rewards[is_defined] - theirs.rewards[is_defined]
    return attrs.evolve(
        found,
        mean=float(theirs.returns[is_defined].mean()) + 0.0,
        gain=float(gains.sum(axis=1).mean()) + 0.0,
        confidence_interval=_interval(problem, gains),
    )


def _measures(
    recorded: Recorded, policy: Policy, start: Array, noise: Array
) -> dict[str, Measurement]:
    """As they were in the data. That is no test of a limit, so they get no verdict."""
    plain = attrs.evolve(recorded.problem, discount=1.0, measures=())

    def total(value: Any) -> float:
        simulator = Simulator(
            attrs.evolve(plain, reward=value), recorded.within(policy.expressions)
        )
        return float(simulator.run(start, noise).returns.sum())

    found = {}
    for each in recorded.problem.measures:
        per = len(start) if each.per is None else total(each.per)
        value = total(each.value) / per if per else math.nan
        found[each.name] = Measurement(value if math.isfinite(value) else None, None, len(start))
    return found


def _in_sample(sources: Sequence[Source], rows: Array) -> Array:
    """Which rows the model was made from, as far as it knows its data."""
    found = np.zeros(len(rows), bool)
    for source, column in zip(sources, rows.T, strict=True):
        if (data := source.fitted_to) is None or len(np.unique(data)) < 2:
            continue
        shares = np.unique(data, return_counts=True)[1] / len(data)
        if source.is_ordered:
            run = 2 * math.log(len(data) * len(column) / _BY_CHANCE) / -math.log(shares @ shares)
            run = min(math.ceil(run), len(column), len(data))
            mixers = np.random.default_rng(0).integers(2**63, size=run, dtype=np.uint64)
            ours, theirs = (sliding_window_view(_keys(x), run) @ mixers for x in (column, data))
            found |= _covered(np.isin(ours, theirs), run)
        elif len(shares) > _MOSTLY * len(data):  # a sample has lost its order
            is_known = np.isin(column, data)
            found |= is_known & (is_known.sum() > min(len(data), len(column)) / 2)
        elif len(shares) >= _TELLING_VALUES and len(data) <= len(column):
            sums = np.cumsum(np.append(np.uint64(0), _keys(column)))
            found |= _covered(
                sums[len(data) :] - sums[: -len(data)] == _keys(data).sum(), len(data)
            )
    return found


def _keys(values: Array) -> Array:
    """Well-mixed whole numbers, whose sums seldom agree by chance."""
    keys = (values + 0.0).view(np.uint64)
    for _ in range(2):
        keys = (keys ^ (keys >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return keys


def _covered(is_start: Array, length: int) -> Array:
    """The rows in the runs of this length that begin at some of them."""
    starts = np.cumsum(np.append(is_start, np.zeros(length - 1, bool)))
    return starts > np.append(np.zeros(length, int), starts[:-length])


def _warnings(sources: Sequence[Source], is_outside: Array, shared: float) -> Iterator[str]:
    if shared:
        yield (
            f"Warning: {100 * shared:.3g} % of these rows are in the data that the model was made "
            "from, so they flatter a rule that was chosen on it. Replay later data for a fair test."
        )
    if is_outside.any():
        names = [
            x.variable.label
            for x, out in zip(sources, is_outside.any(axis=(0, 1)), strict=True)
            if out
        ]
        count = int(is_outside.any(axis=-1).sum())
        yield (
            f"Warning: {count} of the {is_outside[..., 0].size} rows lie outside what was "
            f"certified, in {shorten(', '.join(names))}. The proven bounds do not cover them."
        )


def _about_rows(rows: int, places: Array, problem: Problem) -> Iterator[str]:
    steps = places.shape[1]
    if left := rows - 1 - int(places[-1, -1]):
        yield f"The last {left} rows fill no episode of {steps} steps, so they were left out."
    if steps < problem.horizon and not problem.is_endless:
        yield f"The data has {rows} rows, fewer than the model's {problem.horizon} steps."
    if (between := -steps % problem.period) and len(places) > 1:
        yield f"Each episode starts with a block, so {between} rows between any two were left out."


def _about_faults(who: str, run: Episodes, places: Array) -> Iterator[str]:
    if (broken := run.broken.any(axis=-1)).any():
        unplayed = int((~run.alive & broken.any(axis=-1, keepdims=True)).sum())
        row = places[broken][0] + 1
        text = f"Warning: the {who} first breaks a constraint in row {row} of the data."
        yield text + f" That ends its episode, so {unplayed} rows cost it nothing." * bool(unplayed)
    if undefined := int(np.sum(~np.isfinite(run.returns))):
        yield (
            f"Warning: the {who} has no defined return in {undefined} of the {len(places)} "
            "episodes. The mean and the gain leave those out."
        )


def _about_sources(
    problem: Problem, recorded: Recorded, sources: Sequence[Source]
) -> Iterator[str]:
    given = {each.variable.label for each in sources}
    drawn = [*problem.columns, *(x.label.removeprefix(HOLDER) for x in recorded.sampled)]
    if sampled := [name for name in dict.fromkeys(drawn) if name not in given]:
        yield f"The data lacks {shorten(', '.join(sampled))}, so that was sampled."
    if set(problem.columns) & given and (apart := [x for x in problem.columns if x not in given]):
        yield (
            f"Warning: {shorten(', '.join(apart))} was drawn from the history without regard to "
            "the recorded columns, so any link between them is lost. Add it to the data."
        )
    if kept := [name for name in problem.series if name not in given]:
        yield f"The data lacks {shorten(', '.join(kept))}, so the model's own series was used."
    if any(x.low < x.high for x in problem.states if x not in problem.drawn_starts):
        yield "Each episode's start was drawn from the start set."
    for source in (x for x in sources if not x.is_series):
        if not problem.behind([source.value]).isdisjoint(exprs(problem.actions)):
            yield (
                f"Warning: in the model, {source.variable.label} depends on what is done. The "
                "recorded values cannot, so the replay overlooks that."
            )
