"""Episodes as they come: under the whole noise law, or given that they are among the scenarios."""

import math
from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np

from cgpo_framework.errors import InputError
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.variables import spread
from cgpo_framework.model.conditioning import given_assumptions
from cgpo_framework.model.problem import Draw, Problem
from cgpo_framework.model.simulator import Simulator
from cgpo_framework.model.uncertainty import ROUGH, UncertaintySet

#: Numbers of noise to hold at once.
_CHUNK = 4_000_000
#: Tries at a start that keeps the invariants.
_STARTS = 1_000
#: Noise that breaks an assumption is drawn again, up to so many numbers in all.
_REDRAWN = 8_000_000
#: The share of the set is sampled with so many numbers, in at least and at most so many episodes.
_NUMBERS, _EPISODES = 2_000_000, (300, 100_000)
#: The confidence of the lower bound on that share.
CONFIDENCE = 0.95


def draw_episodes(
    simulator: Simulator, rng: np.random.Generator, episodes: int, inside: bool = False
) -> Iterator[tuple[Array, Array]]:
    """Starts from the start set, with their noise, some at a time.

    The noise follows its whole law, or that law given that it stays `inside` its intervals and
    keeps the assumptions.
    """
    for start, noise, _ in draw_with_worth(simulator, rng, episodes, inside):
        yield start, noise


def draw_with_worth(
    simulator: Simulator, rng: np.random.Generator, episodes: int, inside: bool
) -> Iterator[tuple[Array, Array, float]]:
    """The same, each lot with the worth of the pool that it was picked from.

    That is a number of independent episodes: infinite if they follow the law exactly, and 0 if
    they only lie in the set.
    """
    problem = simulator.problem
    for start, noise in _drawn(simulator, rng, episodes, inside):
        is_given = inside and problem.assumptions
        yield _given(simulator, rng, start, noise) if is_given else (start, noise, math.inf)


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
        start = _starts(simulator, rng, count, inside)
        yield start, _noise(problem, rng, (count, problem.horizon), inside)


def _starts(
    simulator: Simulator, rng: np.random.Generator, count: int, inside: bool = True
) -> Array:
    """Each state is drawn evenly from its range, unless it has a law."""
    states = simulator.problem.states
    start, invalid = np.zeros((count, len(states))), np.ones(count, dtype=bool)
    for _ in range(_STARTS):
        start[invalid] = spread(states, rng.random(start[invalid].shape))
        for index, state in enumerate(states):
            if isinstance(state, Draw):
                start[invalid, index] = _sampled(state, rng, (int(invalid.sum()),), inside)
        invalid = ~simulator.valid_start(start)
        if not invalid.any():
            return start
    raise InputError(
        "Too little of the start box keeps the invariants to sample it. Narrow it with --init."
    )


def _noise(
    problem: Problem, rng: np.random.Generator, shape: tuple[int, ...], inside: bool
) -> Array:
    noise = np.empty((*shape, len(problem.draws)))
    for index, draw in enumerate(problem.draws):
        noise[..., index] = _sampled(draw, rng, shape, inside)
    return noise


def _sampled(draw: Draw, rng: np.random.Generator, shape: tuple[int, ...], inside: bool) -> Array:
    if not inside:
        return draw.law.sample(rng, shape)
    return draw.law.sample_within(rng, shape, draw.low, draw.high)


@lru_cache(maxsize=4)
def _set_of(problem: Problem) -> UncertaintySet:
    return UncertaintySet(problem)


def _given(
    simulator: Simulator, rng: np.random.Generator, start: Array, noise: Array
) -> tuple[Array, Array, float]:
    allowed = _set_of(simulator.problem)
    if allowed.known is not None:
        worth = _redraw_steps(allowed, allowed.known, rng, start, noise)
    elif _redraw_episodes(allowed, simulator, rng, start, noise):
        worth = math.inf
    else:
        noise, worth = _noise(allowed.problem, rng, noise.shape[:2], True), 0.0
        if found := given_assumptions(allowed, partial(_starts, simulator), rng, len(start)):
            start, noise[..., allowed.reads], worth = found
    start, noise = allowed.nearest(start, noise, ROUGH)
    if not (allowed.holds(start, noise) & simulator.valid_start(start)).all():
        raise InputError("Too little of the noise keeps the assumptions to sample it. Loosen them.")
    return start, noise, worth


def _fresh(allowed: UncertaintySet, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """Noise in which only the draws that the assumptions read are drawn."""
    noise = np.zeros((*shape, len(allowed.problem.draws)))
    noise[..., allowed.reads] = allowed.values(rng.random((*shape, len(allowed.reads))))
    return noise


def _redraw_episodes(
    allowed: UncertaintySet,
    simulator: Simulator,
    rng: np.random.Generator,
    start: Array,
    noise: Array,
) -> bool:
    """Replace the episodes that break an assumption, unless too few others keep them."""
    rows, share = np.flatnonzero(~allowed.holds(start, noise)), allowed.problem.assumed_share or 0.0
    most = _REDRAWN // (noise[0].size + start[0].size)
    while len(rows) and (count := len(rows) / max(share, 1e-300)) <= most:
        most -= math.ceil(count)
        starts = _starts(simulator, rng, math.ceil(count))
        noises = _fresh(allowed, rng, (len(starts), noise.shape[1]))
        good = np.flatnonzero(allowed.holds(starts, noises))[: len(rows)]
        taken, rows = rows[: len(good)], rows[len(good) :]
        start[taken] = starts[good]
        for index in allowed.reads:
            noise[taken, :, index] = noises[good, :, index]
    return not len(rows)


def _redraw_steps(
    allowed: UncertaintySet,
    known: list[Array],
    rng: np.random.Generator,
    start: Array,
    noise: Array,
) -> float:
    """The same for single steps, where none depends on another. Return the sample's worth.

    Steps that still do not fit take another episode's draws.
    """
    rows, times = np.nonzero(~allowed.kept(start, noise))
    spent, tries, worth = 0, 1, math.inf
    while len(rows) and spent < _REDRAWN:
        fresh = _fresh(allowed, rng, (len(rows), tries))
        fits = allowed.allows([each[times, None] for each in known], fresh)
        for index in allowed.reads:
            noise[rows, times, index] = fresh[np.arange(len(rows)), fits.argmax(axis=1), index]
        rows, times = (each[~fits.any(axis=1)] for each in (rows, times))
        spent, tries = spent + 1 + fresh.size, 1 + min(tries, _CHUNK * tries // (1 + fresh.size))
    for time in np.unique(times):
        broken = rows[times == time]
        if len(good := np.setdiff1d(np.arange(len(start)), broken)):
            noise[broken, time] = noise[rng.choice(good, len(broken)), time]
        worth = min(worth, len(good))
    return worth
