"""Moving a solver's solution off the boundaries that it lies on."""

import numpy as np

from cgpo_framework.engine.pool import Pool
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.variables import snap
from cgpo_framework.policy.policy import Policy


def perturb(
    pool: Pool,
    policy: Policy | None,
    start: Array,
    noise: Array,
    plan: Array | None,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array | None]:
    """The nearby point that is worst for the policy; without a policy, the nearby best plan."""
    problem, planner = pool.problem, pool.planner
    if problem.assumptions:
        inside = pool.allowed.nearest(
            snap(problem.states, start)[None], snap(problem.draws, noise)[None]
        )
        start, noise = inside[0][0], inside[1][0]
    kinds = problem.states, problem.draws, problem.actions
    point: list[Array] = [start, noise, plan]
    count = int(np.clip(2_000_000 // (1 + sum(np.size(part) for part in point)), 8, 96))
    for _ in range(4):
        cloud: list[Array] = []
        for place, (variables, part) in enumerate(zip(kinds, point, strict=True)):
            if part is None or (policy is None and place < 2):
                cloud.append(part if part is None else np.broadcast_to(part, (count, *part.shape)))
                continue
            widths = np.array([each.high - each.low for each in variables])
            sizes = 10.0 ** rng.uniform(-12, -6, size=(count,) + (1,) * part.ndim)
            moved = part + sizes * widths * rng.normal(size=(count, *part.shape))
            moved[:3] = np.round(part, 6), np.round(part, 9), part  # the roundest wins a tie
            cloud.append(snap(variables, moved))
        score = np.zeros(count)
        with np.errstate(invalid="ignore"):
            if plan is not None:
                run = planner.run(*cloud)
                score = np.where(run.faults > 0, -1e290 * run.faults, run.returns)
            if policy is not None:
                run = policy.simulator.run(cloud[0], cloud[1])
                score = np.where(run.faults > 0, np.inf, score - run.returns)
        score = np.where(pool.is_valid(cloud[0], cloud[1]), score, -np.inf)
        best = int(np.argmax(score))
        if np.isfinite(score[best]) and score[best] - score[:3].max() <= 1e-5 * (
            1 + abs(score[best])
        ):
            best = int(np.argmax(score[:3] >= score[:3].max() - 1e-9))
        point = [None if part is None else part[best] for part in cloud]
        if best < 3 or score[best] == np.inf:
            break
    return point[0], point[1], point[2]
