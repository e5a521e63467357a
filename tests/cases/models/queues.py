"""One server and four queues.

Serving the waiting queue with the largest cost times rate costs 6.85 a step.
"""

from cgpo_framework import Domain, maximum, where


def queues():
    d = Domain("queues", horizon=1000, max_active=1)
    for name, cost, rate, arrivals in zip(
        "abcd", (1, 2, 3, 5), (0.9, 0.3, 0.7, 0.25), (0.15, 0.07, 0.12, 0.06), strict=True
    ):
        waiting = d.state("waiting", 0, kind=int, objects=[name])
        serve = d.action("serve", kind=bool, default=False, objects=[name])
        done = d.noise("done", "bernoulli", p=rate, objects=[name])
        comes = d.noise("comes", "bernoulli", p=arrivals, objects=[name])
        d.next(waiting, maximum(waiting - where(serve & done, 1, 0), 0) + comes)
        d.reward(-cost * waiting)
    return d
