"""The three bundled losses. See docs/objectives.md."""

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Array, Objective, mean_and_margin

#: As in the paper. With wider intervals, the worst case is a run of freak events.
_USUAL_P = 0.995


class Worst(Objective):
    """The largest cost in any scenario."""

    noun, kind, p = "worst cost", "worst", _USUAL_P

    def of(self, costs: Array) -> Array:
        return costs.max(axis=-1)


class Regret(Objective):
    """The most that is lost, in any scenario, against a plan that knows the noise in advance."""

    noun, kind, p = "regret", "regret", _USUAL_P

    def of(self, costs: Array) -> Array:
        return costs.max(axis=-1)


class Mean(Objective):
    """The expected cost, from a random start, given that the noise stays in its intervals."""

    noun, kind = "mean cost", "mean"

    def of(self, costs: Array) -> Array:
        return costs.mean(axis=-1)

    def interval(self, costs: Array) -> tuple[float, float]:
        mean, margin = mean_and_margin(costs)
        return mean - margin, mean + margin


@hookimpl
def cgpo_objectives() -> dict[str, type[Objective]]:
    return {"regret": Regret, "worst": Worst, "mean": Mean}
