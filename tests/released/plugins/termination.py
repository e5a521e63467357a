"""The termination rule old-termination: stop once the certified regret is small enough."""

from cgpo_framework import hookimpl


def build(regret=1.0):
    """`--stop old-termination=5` calls build(5.0)."""

    def should_stop(iterations):
        bound = iterations[-1].upper_bound
        return bound is not None and bound <= regret

    return should_stop


@hookimpl
def cgpo_termination_rules():
    return {"old-termination": build}
