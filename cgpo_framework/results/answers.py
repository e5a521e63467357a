"""A result's answers in a few lines: the rule, how good and how safe it is, and the others."""

from __future__ import annotations

from collections.abc import Iterator

from cgpo_framework.policy.policy import Policy
from cgpo_framework.results import wording
from cgpo_framework.results.record import RunRecord
from cgpo_framework.results.wording import nearest, rounded

#: Of a longer policy, so many lines leave room on one screen for the rest.
_RULE_LINES = 6


def answers(result: RunRecord) -> list[tuple[str, str]]:
    """Each question, with its answer."""
    rows = [
        ("The rule", _shortened(result.policy)),
        ("How good?", " ".join(_how_good(result))),
        ("How safe?", " ".join(_how_safe(result))),
        ("What instead?", "\n".join(_instead(result))),
        ("Status", f"{result.status} ({result.stop_reason}, after {result.seconds:.1f} s)"),
    ]
    return [(question, answer) for question, answer in rows if answer]


def _shortened(policy: Policy) -> str:
    lines = str(policy).splitlines()
    if len(lines) > _RULE_LINES + 1:
        lines[_RULE_LINES:] = [f"... and {len(lines) - _RULE_LINES} more lines (see --verbose)"]
    return "\n".join(lines)


def _how_good(result: RunRecord) -> Iterator[str]:
    noun, estimate = result.loss.noun, result.estimate
    if result.is_exact_mean:
        yield f"Its {noun} is {nearest(result.upper_bound)}, computed exactly."
    elif estimate is not None and estimate.episodes > 1:
        figure = wording.with_margin(estimate.value, estimate.confidence_interval)
        yield f"Its {noun} is {figure} (estimated, at 95 %)."
    elif result.witnessed is not None:
        yield f"Its {noun} is {nearest(result.witnessed)} in the worst scenario found."
    # A bound on the class is news only if it is above that on every policy.
    anyone = wording.from_best(result)
    is_news = (
        not anyone or result.status == "optimal" or result.lower_bound != result.any_policy_bound
    )
    if result.lower_bound is not None and is_news:
        verdict = ", so it is optimal" * (result.status == "optimal")
        lower = rounded(result.lower_bound, False)
        which = "" if result.loss.kind == "regret" and lower == "0" else f" {wording.scope(result)}"
        yield f"No policy of the class{which} can go below {lower}{verdict}."
    yield from filter(None, [anyone])
    if result.returns is not None and result.loss.kind != "mean":
        yield f"Its mean return is {wording.mean_return(result.returns.policy)}."


def _how_safe(result: RunRecord) -> Iterator[str]:
    if result.status == "violation":
        yield wording.guarantee(result)
        return
    if result.upper_bound is None:
        unbroken = "No scenario was found in which it breaks a constraint."
        yield f"Nothing is proven of it. {unbroken}{wording.doubt(result)}"
        return
    bound = rounded(result.upper_bound, True)
    limit = f"no episode costs more than {bound}"
    if result.loss.kind == "regret":
        limit = f"its regret is at most {bound}"
    yield (
        "It never breaks a constraint"
        + f", and {limit}" * (not result.is_exact_mean)
        + " (proven)."
    )
    if result.coverage < 1:
        chance = wording.coverage(result)
        yield f"That holds while the noise stays in its set, with probability {chance}."
    if result.options.strict_epsilon:
        yield "It leaves out the scenarios that --strict-epsilon cuts away."
    yield from filter(None, [wording.doubt(result).strip()])


def _instead(result: RunRecord) -> Iterator[str]:
    for other in result.alternatives:
        if other.reason == "proven":
            loss, bound = wording.witnessed(result.loss, other.witnessed), other.upper_bound
            doubt = f" ({wording.UNFINISHED})" * other.upper_bound_unchecked
            figures = f"the {loss}, and the bound {rounded(bound, True)}{doubt}"
            yield f"The best proven rule has {figures}:"
            yield _shortened(Policy(result.problem, other.rules))
    if result.returns is not None:
        idle = wording.mean_return(result.returns.default)
        yield f"The default actions have a mean return of {idle}."
