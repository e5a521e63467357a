"""What a problem's draws support of a coverage."""

import math
import re

import attrs

from cgpo_framework.model.problem import Draw, Problem

#: The confidence at which observations must support a coverage, if the file states none.
_USUAL_CONFIDENCE = 0.95


def supported(draw: Draw) -> float:
    """The probability of a draw's interval; from observations, what they support of it."""
    if draw.law.family != "empirical":
        return draw.law.mass(draw.low, draw.high)
    from scipy.stats import beta

    stated = re.search(r"with confidence (0\.\d+|1)\.$", draw.caveat)
    confidence = float(stated[1]) if stated else _USUAL_CONFIDENCE
    inside = sum(draw.low <= x <= draw.high for x in draw.law.args)
    if inside < 2:
        return 0.0
    # Wilks: the interval spans so many of the gaps between sorted observations.
    return float(beta.ppf(1 - confidence, inside - 1, len(draw.law.args) + 2 - inside))


def observed_ceiling(problem: Problem) -> float:
    """The most coverage that any intervals can have, given the draws that are observations."""
    observed = (each for each in problem.draws if each.law.family == "empirical")
    widest = (attrs.evolve(each, low=-math.inf, high=math.inf) for each in observed)
    return float(math.prod(map(supported, widest)) ** problem.covered_steps)
