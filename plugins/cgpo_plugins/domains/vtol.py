"""Two masses on a pivoted pole, balanced by a thrust under the heavier one."""

import math

from cgpo_framework import Domain, clip, cos


def vtol(target: float = 0.0) -> Domain:
    long_arm, short_arm, heavy, light, height, dt = 1.0, 0.5, 10.0, 1.0, 0.4, 0.1
    inertia = heavy * long_arm**2 + light * short_arm**2
    domain = Domain("vtol", horizon=6)
    theta, omega = domain.state("theta", 0.1), domain.state("omega", 0.0)
    force = domain.action("force", 0, 1)
    torque = 9.8 * (light * short_arm - heavy * long_arm) * cos(theta) + 150 * long_arm * force
    angle = clip(theta + dt * omega, -math.sin(height / long_arm), math.sin(height / short_arm))
    domain.next(omega, omega + dt / inertia * torque)
    domain.reward(-abs(domain.next(theta, angle) - target))
    return domain
