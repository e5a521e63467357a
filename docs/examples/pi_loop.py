"""PI control of a lag with an unknown gain, a noisy sensor and a valve that moves slowly.

The controller gets only the sensor's reading, and keeps the integral of its error for itself.
"""

from cgpo_framework import Domain, clip


def pi_loop(steps=60, dt=0.25):
    domain = Domain("pi_loop", horizon=steps)
    y, valve = domain.state("y", 0, hidden=True), domain.state("valve", 0, hidden=True)
    gain = domain.noise("gain", "uniform", low=0.8, high=1.2, once=True)
    reading = domain.observe("reading", y + domain.noise("error", "uniform", low=-0.02, high=0.02))
    integral, u = domain.memory("integral", 0), domain.action("u", 0, 3)
    opening = domain.next(valve, valve + clip(u - valve, -dt, dt))
    domain.next(y, y + 0.1175 * (gain * opening - y))
    domain.next(integral, integral + dt * (1 - reading))
    domain.invariant(y <= 1.25, "overshoot")
    domain.reward(-dt * abs(1 - y))
    return domain
