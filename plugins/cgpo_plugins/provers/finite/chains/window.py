"""A box of states around a good policy's, outside which every step is known to cost dearly.

Poor policies wander far, and a table of all their states would not fit. So all that lies outside
counts as one state, from which a step costs the least that it can anywhere there, and leads to
whichever state is best. That can only lower a cost.
"""

import math

import numpy as np

from cgpo_framework.plugin import Array, Search, draw_episodes, enclose, walk

#: A step outside is to cost this many times more than a good policy's usual step does, or than the
#: spread of its steps' costs if that is larger. Then a way out and back is no short cut.
_DEARER = 4.0
#: The episodes that show where the policy goes.
_EPISODES = 32


def window_for(search: Search, weights: Array) -> tuple[Array | None, float]:
    """[low or high, state], if there is such a box; and the least that a step costs outside.

    That is infinite if no state is outside.
    """
    problem, simulator = search.problem, search.template.simulator
    start, noise = next(draw_episodes(simulator, np.random.default_rng(0), _EPISODES, True))
    run = simulator.run(start, noise, weights=weights, record=True)
    is_whole = all(each.kind is not float for each in problem.states)
    if run.faults.any() or not (run.alive.any() and is_whole):
        return None, 0.0
    window = np.array(list(problem.reach.values())).reshape(-1, 2).T
    steps = np.broadcast_to(problem.discount ** np.arange(problem.horizon), run.alive.shape)
    costs = -run.rewards[run.alive & (steps > 0)] / steps[run.alive & (steps > 0)]
    wanted = costs.mean() + _DEARER * max(abs(costs.mean()), costs.std())
    visited, least = run.states[:, :-1][run.alive], math.inf
    box = {x.expr: (x.low, x.high) for x in (*problem.actions, *problem.draws)} | problem.reach
    order = walk([problem.reward])
    for place, state in enumerate(problem.states):
        low, high = problem.reach[state.expr]
        seen = visited[:, place].min(), visited[:, place].max()
        margins = (seen[1] - seen[0] + 1) * np.array([0, *2 ** (np.arange(-6, 13) / 2)])
        for side, edges in enumerate((seen[0] - margins, seen[1] + margins)):
            edges = np.rint(edges[(low < edges) & (edges < high)])
            beyond = (edges, high + 0 * edges) if side else (low + 0 * edges, edges)
            floors = -enclose(order, {**box, state.expr: beyond})[problem.reward][1] + 0 * edges
            for first in np.flatnonzero(floors >= wanted)[:1]:
                window[side, place], least = edges[first], min(least, float(floors[first]))
    return window, least
