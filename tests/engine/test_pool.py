"""Sampling the scenarios that searches and proofs start from."""

import numpy as np

from cgpo_framework import Domain
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.pool import Pool


def delayed(horizon, lag):
    domain = Domain("lag", horizon=horizon)
    x, a = domain.state("x", (0, 1)), domain.action("a", 0, 6)
    taken = domain.noise("w", "uniform", low=0, high=4)
    domain.reward(-abs(domain.next(x, x + domain.delay(a, lag) - taken)))
    return Pool(load_problem(domain, {}))


def test_it_draws_about_as_many_numbers_as_it_returns():
    class Counting(np.random.Generator):
        drawn = 0

        def random(self, size=None):
            self.drawn += np.prod(size or 1)
            return super().random(size)

    rng = Counting(np.random.PCG64(0))
    start, noise = delayed(200, 50).sample(rng, 64)
    assert rng.drawn < 1.1 * (start.size + noise.size)


def test_it_has_corners_steady_noise_and_trends():
    pool = delayed(12, 1)
    start, noise = pool.sample(np.random.default_rng(0), 400)
    (draw,), changes = pool.problem.draws, np.diff(noise[..., 0])
    assert {0.0, 0.5, 1.0} < set(start[:, 0])
    assert (noise.min(), noise.max()) == (draw.low, draw.high)
    assert np.mean((changes == 0).all(axis=1)) > 0.15
    assert np.mean((changes != 0).sum(axis=1) == 1) > 0.15
