"""A motor holds a pole upright against gusts. It is too weak to lift the pole from far over."""

from cgpo_framework import Domain, sin


def pole(steps=100, dt=0.05, gust=0.3):
    domain = Domain("pole", horizon=steps)
    angle, speed = domain.state("angle", (-0.1, 0.1)), domain.state("speed", (-0.1, 0.1))
    torque, wind = domain.action("torque", -4, 4), domain.noise("wind", "uniform", low=-1, high=1)
    domain.next(angle, angle + dt * speed)
    domain.next(speed, speed + dt * (9.8 * sin(angle) + torque + gust * wind))
    domain.invariant(abs(angle) <= 0.25, "upright")
    domain.reward(-abs(angle))
    return domain
