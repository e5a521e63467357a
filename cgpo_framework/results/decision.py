"""The few figures that a decision needs, each with its label, and the episodes behind them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cgpo_framework.engine.baseline import baseline_on, run_from
from cgpo_framework.engine.returns import FOR_RESULT
from cgpo_framework.model.sampling import draw_episodes
from cgpo_framework.model.simulator import Episodes
from cgpo_framework.results import wording
from cgpo_framework.results.answers import how_safe
from cgpo_framework.results.result import Result
from cgpo_framework.results.simulation import Simulation

#: Bands are made of so many episodes, as far as their paths hold so many numbers; at least so many.
_EPISODES, _NUMBERS, _FEWEST = 400, 10_000_000, 20


def decision(result: Result) -> Iterator[tuple[str, str, str]]:
    """A label, a figure and the words that go with it."""
    yield _cost(result)
    if (baseline := result.baseline) is not None:
        words = f"{wording.gain(baseline)} {wording.about_own_data(result.problem)}"
        yield "Gain over the baseline", _figure(baseline.gain), words.strip()
    if result.replay is not None:
        yield _replayed(result.replay)
    distance, words = result.distance_from_best, wording.from_best(result)
    is_known = distance is not None and words and not result.problem.requirements
    if is_known and result.any_policy_bound == 0 and distance:  # which any cost of 0 or more has
        is_known, words = False, "All that is proven is that no policy can go below 0."
    figure = f"at most {wording.rounded_roughly(distance or 0.0)}" if is_known else "not known"
    yield "Distance from the best possible", figure, words or "No bound on every policy was proven."
    verdict = {"violation": "not safe", "uncertified": "not proven"}.get(result.status, "proven")
    yield "Safety", verdict, " ".join(how_safe(result))


def _figure(value: float | None) -> str:
    return (
        "not known"
        if value is None
        else f"{value:,.0f}"
        if 1e3 <= abs(value) < 1e9
        else f"{value:.4g}"
    )


def _cost(result: Result) -> tuple[str, str, str]:
    """One estimate: the objective's own if it is a statistic, and else that of the mean."""
    noun, found = result.loss.noun[:1].upper() + result.loss.noun[1:], result.estimate
    if result.is_exact_mean:
        return noun, _figure(result.upper_bound), "It is computed exactly."
    if found is not None:
        value, (low, high), count = found.value, found.confidence_interval, found.episodes
    else:
        noun, returns = "Mean cost" + " of a step" * result.problem.is_long_run, result.returns
        if returns is None or returns.policy.mean is None or not returns.policy.confidence_interval:
            return noun, "not known", "It was not estimated."
        value, count = 0.0 - returns.policy.mean, returns.episodes
        high, low = (0.0 - each for each in returns.policy.confidence_interval)
    words = f"Its 95 % interval is {low:.6g} to {high:.6g}, from {wording.first_steps(result)}"
    words += f"{count:,} episodes that no search has seen."
    words += " A negative cost is a profit." * (value < 0)
    return noun, _figure(value), words if count > 1 else "The problem has only one scenario."


def _replayed(found: Simulation) -> tuple[str, str, str]:
    words = f"On {found.rows:,} recorded rows, an episode costs {0.0 - found.mean:.6g}."
    if found.violations and found.baseline is None:
        words += f" It breaks a constraint in {100 * found.violations:.3g} % of the episodes."
    if found.baseline is None:
        return "Cost on recorded data", _figure(-found.mean), " ".join([words, *found.notes])
    words = " ".join([words, wording.gain(found.baseline), *found.notes])
    figure = "not safe" if found.violations else _figure(found.baseline.gain)
    return "Gain on recorded data", figure, words


def usual_episodes(result: Result) -> list[Episodes]:
    """The paths of the policy, and of the baseline if there is one, on the same fresh episodes."""
    problem, policies = result.problem, [result.policy]
    policies += [baseline_on(problem, result.baseline.rules)] if result.baseline else []
    numbers = problem.horizon * (
        len(problem.states) + len(problem.actions) + len(problem.draws) + 3
    )
    count = int(np.clip(_NUMBERS / numbers, _FEWEST, _EPISODES))
    rng = np.random.default_rng([result.options.seed, FOR_RESULT])
    start, noise = next(draw_episodes(result.policy.simulator, rng, count))
    return [run_from(each, start, noise, record=True) for each in policies]
