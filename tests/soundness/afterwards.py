"""What is made from a result: the verdicts of `verify`, and the exports."""

import itertools
import tempfile

import attrs
import numpy as np

import cgpo_framework as cgpo
from tests.soundness.reference import first_state, following, text_of
from tests.support.exports import in_c, in_python

_STATES = 12


def check_verify(result, truth, solver, time_limit=1.0):
    """It must not refute true claims, nor confirm a bound that is clearly too small."""
    options = {"solver": solver, "time_limit": time_limit}
    if cgpo.verify(result, **options).verdict == "refuted":
        yield "verify refutes claims that are true"
    regret, excess = truth
    if excess > 2e-5 or (regret if result.objective == "regret" else abs(regret)) > 0.01:
        # Without its scenarios, only a proof or a search can expose the lie.
        lie = attrs.evolve(
            result,
            status="bounded",
            upper_bound=regret - abs(regret) / 2 if excess <= 0 else 1e9,
            lower_bound=None,
            witnessed_regret=None,
            witnessed=None,
            scenarios=(),
            worst_scenario=None,
            violation=None,
        )
        for check in cgpo.verify(lie, **options).checks:
            if (check.claim, check.verdict) == ("upper bound", "confirmed"):
                yield f"verify confirms {lie.upper_bound} against {truth}"


def check_exports(result, case, reference, compiled):
    """The runnable exports against the printed rule, as the reference reads it."""
    act, times = following(case, text_of(result.policy)), itertools.cycle(range(case.horizon))
    with tempfile.TemporaryDirectory() as folder:
        exports = {"Python": in_python(result), **({"C": in_c(result, folder)} if compiled else {})}
    for values in reference.start[:: max(1, len(reference.start) // _STATES)]:
        numbers = first_state(case, values, time := next(times))
        state = {each.name: float(numbers.get(each.name, 0)) for each in result.problem.states}
        state.pop("p", None)  # an export knows the series
        with np.errstate(all="ignore"):
            right = list(act(time, numbers).values())
        for language, policy in exports.items() if np.isfinite(right).all() else ():
            found = list(policy(state).values())
            if not np.allclose(found, right, rtol=1e-6, atol=1e-6 * case.scale):
                yield f"the {language} export gives {found} at {state}, not {right}"
                return
