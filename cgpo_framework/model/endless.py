"""Problems without end: how long their simulated episodes are, and what they cannot have."""

import math
import numbers

from cgpo_framework.errors import InputError
from cgpo_framework.model.problem import Problem

#: A simulated episode lasts until the discount leaves this much weight, within these limits.
_NEGLIGIBLE, _FEWEST, _MOST = 1e-4, 50, 2_000
#: Without a discount it has so many steps, among which the first few seldom count for much.
_USUAL = 200


def is_infinite(horizon: object) -> bool:
    """Whether a horizon asks for no end."""
    return isinstance(horizon, numbers.Real) and horizon == math.inf


def simulated_steps(discount: float) -> int:
    """The length of the episodes that stand for endless ones in searches and estimates."""
    if discount >= 1:
        return _USUAL
    steps = math.log(_NEGLIGIBLE) / math.log(discount) if discount else 0
    return min(max(math.ceil(steps), _FEWEST), _MOST)


def check_endless(problem: Problem) -> None:
    """Refuse what has a meaning only where episodes end."""
    period = "count a period in a state, as in next(hour, (hour + 1) % 24)"
    faults = {
        "a discount above 1": (problem.discount > 1, "lower the discount"),
        "a final reward": (problem.has_final_reward, "leave it out"),
        "a series": (problem.series, f"{period}, and use lookup()"),
        "a value that reads the step": (problem.clock, period),
        "assumptions on the noise": (problem.assumptions, "build them into the noise"),
        "measures or chance invariants": (problem.measures, "put them into the reward"),
    }
    for what, (is_there, cure) in faults.items() if problem.is_endless else ():
        if is_there:
            raise InputError(
                f"Under --horizon inf, a problem cannot have {what}. Give a finite --horizon, or "
                f"{cure}."
            )
