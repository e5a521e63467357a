"""A result's answers in a few lines: the rule, how good and how safe it is, and the others."""

from __future__ import annotations

import re
from collections.abc import Iterator

from cgpo_framework.errors import shorten
from cgpo_framework.policy.policy import Policy
from cgpo_framework.results import wording
from cgpo_framework.results.record import RunRecord
from cgpo_framework.results.wording import nearest, rounded

#: Of a longer policy, so many lines leave room on one screen for the rest.
_RULE_LINES = 6
#: A rung's loss and rules are cut to this, so that they fit on one line.
_RUNG_WIDTH = 78


def answers(result: RunRecord) -> list[tuple[str, str]]:
    """Each question, with its answer."""
    status = result.status + " for its shape" * (bool(result.ladder) and result.status == "optimal")
    rows = [
        ("The rule", _shortened(result.policy)),
        ("How good?", " ".join(_how_good(result))),
        ("How safe?", " ".join(how_safe(result))),
        ("What gain?", " ".join(_gain(result)).strip()),
        ("What instead?", "\n".join(_instead(result))),
        ("Status", f"{status} ({result.stop_reason}, after {result.seconds:.1f} s)"),
    ]
    return [(question, answer) for question, answer in rows if answer]


def _shortened(policy: Policy) -> str:
    lines = str(policy).splitlines()
    if len(lines) > _RULE_LINES + 1:  # the actions matter more than the names that they read
        names, actions = _apart(lines)
        kept = [*names[: max(0, _RULE_LINES - len(actions))], *actions[:_RULE_LINES]]
        lines = [*kept, f"... and {len(lines) - len(kept)} more lines (see --verbose)"]
    return "\n".join(lines)


def _apart(lines: list[str]) -> tuple[list[str], list[str]]:
    """The first lines, which define names, and the others."""
    starts = (i for i, line in enumerate(lines) if not line.startswith(("let ", " ", ")")))
    first = next(starts, 0)
    return lines[:first], lines[first:]


def _how_good(result: RunRecord) -> Iterator[str]:
    noun, estimate = result.loss.noun, result.estimate
    if result.is_exact_mean:
        yield f"Its {noun} is {nearest(result.upper_bound)}, computed exactly."
    elif estimate is not None and estimate.episodes > 1:
        figure = wording.with_margin(estimate.value, estimate.confidence_interval)
        basis = f" from {wording.first_steps(result)}episodes" * result.problem.is_endless
        yield f"Its {noun} is {figure} (estimated{basis}, at 95 %)."
    elif result.witnessed is not None:
        where = f"{wording.first_steps(result)}the worst scenario found"
        yield f"Its {noun.removeprefix('long-run ')} is {nearest(result.witnessed)} in {where}."
    # A bound on the class is news only if it is above that on every policy.
    anyone = wording.from_best(result)
    is_news = (
        not anyone or result.status == "optimal" or result.lower_bound != result.any_policy_bound
    )
    if result.lower_bound is not None and is_news:
        verdict = ", so it is optimal" * (result.status == "optimal")
        lower = rounded(result.lower_bound, False)
        which = "" if result.loss.kind == "regret" and lower == "0" else f" {wording.scope(result)}"
        if not result.ladder:
            yield f"No policy of the class{which} can go below {lower}{verdict}."
        elif result.weights:  # a shape without numbers is the only one of its kind
            verdict = ", so its numbers are optimal" * bool(verdict)
            yield f"No rule of this shape{which} can go below {lower}{verdict}."
    yield from filter(None, [anyone])
    if result.returns is not None and result.loss.kind != "mean":
        yield f"Its mean return is {wording.mean_return(result.returns.policy)}."


def _gain(result: RunRecord) -> Iterator[str]:
    if result.baseline is not None:
        yield wording.gain(result.baseline)
        yield wording.about_own_data(result.problem)


def how_safe(result: RunRecord) -> Iterator[str]:
    """Sentences on what is proven of the policy, and under which conditions."""
    if result.status == "violation":
        yield wording.guarantee(result).replace(wording.from_best(result), "").strip()
        return
    if result.upper_bound is None:
        unbroken = "No scenario was found in which it breaks a constraint."
        what = "No bound is proven." if result.safe_through else "Nothing is proven of it."
        yield f"{what}{wording.first_safe_steps(result)} {unbroken}{wording.doubt(result)}"
        yield from wording.about_measures(result)
        return
    bound = rounded(result.upper_bound, True)
    limit = f"no episode costs more than {bound}"
    limit += " a step in the long run" * result.problem.is_long_run
    if result.loss.kind == "regret":
        limit = f"its regret is at most {bound}"
    has_chances = any(each.per is None for each in result.problem.measures)
    yield from wording.about_measures(result)
    yield (
        f"It never breaks {'any other' if has_chances else 'a'} constraint"
        + ", however long it runs" * result.problem.is_endless
        + f", and {limit}" * (not result.is_exact_mean)
        + " (proven)."
    )
    if result.coverage < 1:
        chance = wording.coverage(result)
        yield f"That holds while the noise stays in its set, with probability {chance}."
    if result.options.strict_epsilon:
        yield "It leaves out the scenarios that --strict-epsilon cuts away."
    yield from filter(None, [wording.doubt(result).strip()])


def ladder_rows(result: RunRecord) -> list[tuple[str, str, str]]:
    """Each rung's size, loss and rules. The result's own is marked."""
    rows = []
    for rung in result.ladder:
        loss = "violates" if rung.witnessed is None else nearest(rung.witnessed)
        if rung.witnessed is not None and rung.margin:
            ends = rung.witnessed - rung.margin, rung.witnessed + rung.margin
            loss = wording.with_margin(rung.witnessed, ends)
        mark = " (returned)" * (rung.rules == result.policy.rules)
        rows.append((f"{rung.size}{mark}", loss, str(Policy(result.problem, rung.rules))))
    return rows


def _ladder(result: RunRecord) -> Iterator[str]:
    """One line for each rung, without its names' definitions."""
    where = "on the same fresh episodes" if result.loss.is_statistic else "in the scenarios found"
    untested = " (only the one above was tested against the requirements)"
    where += untested * bool(result.problem.requirements)
    yield f"The best rule of each size, with its {result.loss.noun} {where}:"
    rows = ladder_rows(result)
    width = max(len(loss) for _, loss, _ in rows)
    for size, loss, rules in rows:
        text = "\n".join(_apart(rules.splitlines())[1])
        text = re.sub(r"\n +", " ", re.sub(r"\(\n +|\n\)", "", text)).replace("\n", "; ")
        text = "the rule above" if "returned" in size else shorten(text, _RUNG_WIDTH - width)
        yield f"{size.split()[0]:>3}  {loss:>{width}}  {text}"


def _instead(result: RunRecord) -> Iterator[str]:
    yield from _ladder(result) if len(result.ladder) > 1 else ()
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
