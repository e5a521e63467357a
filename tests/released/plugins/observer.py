"""The observer old-observer: send each iteration to Python's logging."""

import logging

from cgpo_framework import hookimpl


def observe(iteration):
    bounds = iteration.lower_bound, iteration.upper_bound
    logging.getLogger(__name__).info("iteration %d: from %s to %s", iteration.number, *bounds)


@hookimpl
def cgpo_observers():
    return {"old-observer": observe}
