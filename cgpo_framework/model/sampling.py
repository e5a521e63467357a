"""Episodes as they come: under the whole noise law, or given that they are among the scenarios."""

import math
from collections.abc import Iterator

import numpy as np

from cgpo_framework.errors import InputError
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.variables import spread
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Simulator
from cgpo_framework.model.uncertainty import UncertaintySet

#: Numbers of noise to hold at once.
_CHUNK = 4_000_000
#: Tries at a start that keeps the invariants, and at noise that keeps the assumptions.
_STARTS, _REDRAWS = 1_000, 100
#: A walk inside the set tries a new value for each draw so many times, and takes at most so many.
_SWEEPS, _MOST_MOVES = 12, 1_000
#: The share of the set is sampled with so many numbers, in at least and at most so many episodes.
_NUMBERS, _EPISODES = 2_000_000, (300, 100_000)
#: The confidence of the lower bound on that share.
CONFIDENCE = 0.95


def draw_episodes(
    simulator: Simulator, rng: np.random.Generator, episodes: int, inside: bool = False
) -> Iterator[tuple[Array, Array]]:
    """Starts drawn evenly from the start set, with their noise, some at a time.

    The noise follows its whole law, or that law given that it stays `inside` its intervals and
    keeps the assumptions.
    """
    problem = simulator.problem
    allowed = UncertaintySet(problem) if inside and problem.assumptions else None
    for start, noise in _drawn(simulator, rng, episodes, inside):
        yield (start, noise) if allowed is None else _given(allowed, simulator, rng, start, noise)


def assumed_share(problem: Problem, seed: int = 0, confidence: float = CONFIDENCE) -> float:
    """A bound on the share of the episodes inside the intervals that keep the assumptions.

    It is Clopper and Pearson's: a lower one, or with a `confidence` below a half an upper one.
    """
    from scipy.special import betaincinv

    allowed, rng = UncertaintySet(problem), np.random.default_rng(seed)
    count = int(np.clip(_NUMBERS / (problem.horizon * len(problem.draws) + 1), *_EPISODES))
    try:
        hits = sum(
            int(allowed.holds(*x).sum()) for x in _drawn(Simulator(problem), rng, count, True)
        )
    except InputError:  # the start set is too thin to sample
        return float(confidence < 0.5)
    hits += confidence < 0.5
    return float(
        betaincinv(hits, count - hits + 1, 1 - confidence) if 0 < hits <= count else hits > 0
    )


def _drawn(
    simulator: Simulator, rng: np.random.Generator, episodes: int, inside: bool
) -> Iterator[tuple[Array, Array]]:
    problem = simulator.problem
    chunk = max(1, _CHUNK // (problem.horizon * max(1, len(problem.draws)) + len(problem.states)))
    for done in range(0, episodes, chunk):
        count = min(chunk, episodes - done)
        start, invalid = np.zeros((count, len(problem.states))), np.ones(count, dtype=bool)
        for _ in range(_STARTS):
            start[invalid] = spread(problem.states, rng.random(start[invalid].shape))
            invalid = ~simulator.valid_start(start)
            if not invalid.any():
                break
        else:
            raise InputError(
                "Too little of the start box keeps the invariants to sample it. Narrow it with "
                "--init."
            )
        yield start, _noise(problem, rng, (count, problem.horizon), inside)


def _noise(
    problem: Problem, rng: np.random.Generator, shape: tuple[int, ...], inside: bool
) -> Array:
    noise = np.empty((*shape, len(problem.draws)))
    for index, draw in enumerate(problem.draws):
        ends = (draw.low, draw.high) if inside else (-math.inf, math.inf)
        noise[..., index] = draw.law.sample_within(rng, shape, *ends)
    return noise


def _given(
    allowed: UncertaintySet,
    simulator: Simulator,
    rng: np.random.Generator,
    start: Array,
    noise: Array,
) -> tuple[Array, Array]:
    """Draw again what breaks the assumptions. Where that seldom helps, walk inside the set."""
    problem = allowed.problem
    for _ in range(_REDRAWS):
        broken = ~allowed.kept(start, noise)
        if not len(rows := np.flatnonzero(broken.any(axis=1))):
            return start, noise
        if allowed.known is not None:
            noise[broken] = _noise(problem, rng, (int(broken.sum()),), True)
        elif len(rows) == len(start) > _REDRAWS:
            break
        else:
            start[rows], noise[rows] = next(_drawn(simulator, rng, len(rows), True))
    rows = np.flatnonzero(~allowed.holds(start, noise))
    start[rows], noise[rows] = _walked(allowed, rng, *allowed.nearest(start[rows], noise[rows]))
    if not (allowed.holds(start, noise) & simulator.valid_start(start)).all():
        raise InputError("Too little of the noise keeps the assumptions to sample it. Loosen them.")
    return start, noise


def _walked(
    allowed: UncertaintySet, rng: np.random.Generator, start: Array, noise: Array
) -> tuple[Array, Array]:
    """Metropolis's walk, which tends to the law given the set: a new value stands if it fits."""
    problem, rows = allowed.problem, np.arange(len(start))
    steps, draws = noise.shape[1:]
    moves = min(_SWEEPS * steps * draws, _MOST_MOVES) * bool(len(rows))
    for fresh in _noise(problem, rng, (moves, len(rows)), True):
        place = rows, rng.integers(steps, size=len(rows)), rng.integers(draws, size=len(rows))
        old, noise[place] = noise[place], fresh[rows, place[2]]
        noise[place] = np.where(allowed.holds(start, noise), noise[place], old)
    return start, noise
