"""An MDP that is given as arrays. The best stationary policy, [1, 0, 0], earns 9,756.637."""

import numpy as np

from cgpo_framework import Domain

P = np.array([[[1, 1, 2], [3, 0, 1], [2, 2, 0]], [[0, 1, 3], [1, 0, 3], [1, 1, 2]]]) / 4
R = np.array([[0.55, 0.75], [1, 0.8], [1.2, 1]])


def three_states(steps=10_000):
    return Domain.from_arrays(P, R, horizon=steps, start=0)
