"""The paper's worked example: reach a target in one move."""

from cgpo_framework import Domain


def particle(target: float = 10.0) -> Domain:
    domain = Domain("particle", horizon=1)
    position = domain.state("position", (0, 5))
    move = domain.action("move", -100, 100)
    domain.reward(-abs(domain.next(position, position + move) - target))
    return domain
