"""A disturbed double integrator, with a quadratic cost and an input that saturates.

The linear-quadratic regulator (Kalman, 1960), u = -0.6514*x - 1.3142*v, has a mean cost of 15.03.
"""

import numpy as np

from cgpo_framework import Domain

A, B = np.array([[1, 0.5], [0, 1]]), np.array([0.125, 0.5])


def integrator(steps=30):
    domain = Domain("integrator", horizon=steps)
    state = np.array([domain.state("x", (-3, 3)), domain.state("v", (-1, 1))])
    u, w = domain.action("u", -1, 1), domain.noise("w", "uniform", low=-0.1, high=0.1)
    domain.next(state, A @ state + B * (u + w))
    domain.reward(-(state @ state) - u**2)
    return domain
