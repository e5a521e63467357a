"""A box of states around a good policy's, outside which every step is known to cost dearly.

Poor policies wander far, and a table of all their states would not fit. So all that lies outside
counts as one state, from which a step costs the least that it can anywhere there, and leads to
whichever state is best. That can only lower a cost.
"""

import math

import numpy as np

from cgpo_framework.plugin import (
    Array,
    Interval,
    Problem,
    Search,
    Simulator,
    draw_episodes,
    enclose,
    walk,
)

#: A step outside is to cost this many times more than a good policy's usual step does, or than the
#: spread of its steps' costs if that is larger. Then a way out and back is no short cut.
_DEARER = 4.0
#: The episodes that show where the policy goes.
_EPISODES = 32
#: Beyond this, floating point cannot count in ones.
_LARGEST = 2.0**52


def window_for(
    search: Search, simulator: Simulator, weights: Array = None
) -> tuple[Array | None, float]:
    """[low or high, state], if there is such a box; and the least that a step costs outside.

    That is infinite if no state is outside.
    """
    problem = search.problem
    start, noise = next(draw_episodes(simulator, np.random.default_rng(0), _EPISODES, True))
    run = simulator.run(start, noise, weights=weights, record=True)
    is_whole = all(each.kind is not float for each in problem.states)
    if run.faults.any() or not (run.alive.any() and is_whole):
        return None, 0.0
    window = np.array(list(problem.reach.values())).reshape(-1, 2).T
    steps = np.broadcast_to(problem.discount ** np.arange(problem.horizon), run.alive.shape)
    costs = -run.rewards[run.alive & (steps > 0)] / steps[run.alive & (steps > 0)]
    costs *= problem.reward_divisor
    wanted = costs.mean() + _DEARER * max(abs(costs.mean()), costs.std())
    visited = run.states[:, :-1][run.alive]
    for place, state in enumerate(problem.states):
        low, high = problem.reach[state.expr]
        seen = visited[:, place].min(), visited[:, place].max()
        margins = (seen[1] - seen[0] + 1) * np.array([0, *2 ** (np.arange(-6, 13) / 2)])
        for side, edges in enumerate((seen[0] - margins, seen[1] + margins)):
            edges = np.rint(edges[(low < edges) & (edges < high)])
            floors = _least_costs(problem, place, (edges, high) if side else (low, edges))
            for first in np.flatnonzero(floors + 0 * edges >= wanted)[:1]:
                window[side, place] = edges[first]
    return window, least_outside(problem, window)


def least_outside(problem: Problem, window: Array) -> float:
    """The least that a step costs outside a window; infinite if no state is there."""
    least = math.inf
    for place, (low, high) in enumerate(problem.reach.values()):
        for beyond in ((low, window[0, place]), (window[1, place], high)):
            if beyond[0] < beyond[1]:
                least = min(least, float(_least_costs(problem, place, beyond)))
    return least


def is_window(problem: Problem, window: Array) -> bool:
    """Whether it is a box of whole states. One from a run file may be anything."""
    is_whole = all(each.kind is not float for each in problem.states)
    fits = window.shape == (2, len(problem.states)) and (np.abs(window) < _LARGEST).all()
    return bool(is_whole and fits and (window % 1 == 0).all() and (window[0] <= window[1]).all())


def size_of(window: Array) -> float:
    """The number of states in it."""
    return float(np.prod(window[1] - window[0] + 1))


def _least_costs(problem: Problem, place: int, ends: Interval) -> Array:
    box = {x.expr: (x.low, x.high) for x in (*problem.actions, *problem.draws)} | problem.reach
    box[problem.states[place].expr] = ends
    return np.fmax(-enclose(walk([problem.reward]), box)[problem.reward][1], -np.inf)
