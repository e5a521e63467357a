"""Two plants that may crash, where the chance of that is what matters."""

from cgpo_framework import Domain, minimum, where


def walk(probability=0.999):
    """The cheapest threshold that is safe enough is `up = x <= 3`. It crashes with 1.77053e-4."""
    domain = Domain("walk", horizon=50)
    x, up = domain.state("x", 5, kind=int), domain.action("up", kind=bool)
    push = domain.noise("push", "categorical", probabilities=[0.3, 0.4, 0.3], values=[-1, 0, 1])
    lift = where(up & domain.noise("works", "bernoulli", p=0.9), 1, 0)
    domain.next(x, minimum(x + push + lift, 10))
    domain.invariant(x >= 1, "no crash", probability=probability)
    domain.reward(-1.0 * up)
    return domain


def drift(probability=0.995):
    """Under `u = -0.5*x`, the chance of a crash is 2.31e-3."""
    domain = Domain("drift", horizon=30)
    x, u = domain.state("x", 0), domain.action("u", -1, 1)
    domain.next(x, x + u + domain.noise("w", "normal", mean=0, variance=0.22**2))
    domain.invariant(abs(x) <= 1, "no crash", probability=probability)
    domain.reward(-abs(u))
    return domain
