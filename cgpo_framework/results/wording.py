"""A result in words, the same for the terminal, notebooks, reports and exports."""

from __future__ import annotations

import decimal
import html
from collections.abc import Iterator, Sequence

from cgpo_framework.engine.acceleration import REFERENCE
from cgpo_framework.engine.baseline import Baseline
from cgpo_framework.engine.measures import Measurement
from cgpo_framework.engine.objectives import Loss
from cgpo_framework.engine.returns import Estimate
from cgpo_framework.errors import shorten
from cgpo_framework.graph.traversal import walk
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.sampling import CONFIDENCE
from cgpo_framework.policy.parsing import is_written
from cgpo_framework.policy.template import Template
from cgpo_framework.results.coverage import observed_ceiling
from cgpo_framework.results.record import Alternative, RunRecord
from cgpo_framework.results.scenario_tables import scenario_table
from cgpo_framework.solvers.answers import UNCHECKED
from cgpo_framework.tolerances import exceeds

#: Below this, most episodes are outside what a bound speaks of.
LOW_COVERAGE = 0.5
#: What a coverage is, where there are assumptions.
SAMPLED = f"a {100 * CONFIDENCE:g} % lower confidence bound from sampling"
NO_IMPROVEMENT = "The search found nothing better than the class's default weights."
#: Why a bound is unchecked.
UNFINISHED = "a second solve did not finish"
#: So many open constraints are named.
_MOST_LABELS = 4
_EACH_STEP = " at each step"


def rounded(value: float | None, up: bool) -> str:
    """A bound in six digits, rounded so that it stays true."""
    if value is None:
        return "none"
    return _six_digits(round(value, 9), up)


def nearest(value: float | None) -> str:
    """An exact value in six digits. Only bounds are rounded outwards."""
    return "none" if value is None else f"{round(value, 9) + 0:.6g}"


def _six_digits(value: float, up: bool) -> str:
    with decimal.localcontext(
        prec=6, rounding=decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR
    ):
        return f"{float(+decimal.Decimal(f'{value:.12g}')) + 0:.6g}"


def guarantee(result: RunRecord) -> str:
    """What the result promises."""
    return " ".join(
        filter(None, [_claims(result), *about_measures(result), from_best(result)])
    ) + doubt(result)


def from_best(result: RunRecord) -> str:
    """A sentence on how far the policy is from the best possible, if that is known."""
    bound, distance = result.any_policy_bound, result.distance_from_best
    if bound is None or (result.loss.kind == "regret" and bound <= 0):
        return ""
    text = f"No policy at all can go below {rounded(bound, False)}"
    if result.problem.requirements and (distance is None or exceeds(bound + distance, bound)):
        return f"{text}, even if it overlooks the requirements."
    if distance is None or result.status == "violation":
        return f"{text}."
    loss, amount = bound + distance, rounded_roughly(distance)
    if loss * bound > 0:  # a share means nothing where the two lie on either side of 0
        amount = f"{rounded_roughly(100 * distance / abs(loss))} %"
    if result.estimate is not None and result.estimate.episodes > 1 and not result.is_exact_mean:
        return f"{text}, so this one is within an estimated {amount} of the best."
    if not exceeds(loss, bound):
        return f"{text}, so none beats this one."
    return f"{text}, so this one is within {amount} of the best."


def rounded_roughly(value: float) -> str:
    """A distance in two digits, rounded up."""
    with decimal.localcontext(prec=2, rounding=decimal.ROUND_CEILING):
        return f"{float(+decimal.Decimal(f'{value:.9g}')):g}"


def doubt(result: RunRecord) -> str:
    """A sentence on the bounds that no second solve has checked, after a space; or nothing."""
    flags = {"upper": result.upper_bound_unchecked, "lower": result.lower_bound_unchecked}
    flags["any-policy"] = UNCHECKED in getattr(result.any_policy_proof, "by", ())
    sides = " and the ".join(side for side, is_unchecked in flags.items() if is_unchecked)
    return f" For the {sides} bound, one solver's word is taken: {UNFINISHED}." * bool(sides)


def measure_text(found: Measurement) -> str:
    """A measure's value, and how it was found."""
    if found.value is None or found.confidence_interval is None:
        return "undefined" if found.value is None else f"{found.value:.6g}"
    if found.is_exact:
        return f"{found.value:.6g} (computed exactly)"
    low, high = found.confidence_interval
    how = f"99 % interval {low:.4g} to {high:.4g}, from {found.episodes:,} fresh episodes"
    return f"{found.value:.4g} ({how})"


def meets_requirements(result: RunRecord) -> bool:
    """Whether all are known to be met."""
    found = (result.measures.get(each.measure.name) for each in result.problem.requirements)
    return all(each is not None and each.met for each in found)


def about_measures(result: RunRecord) -> Iterator[str]:
    """A sentence on each measure, with the verdict on its limits."""
    for measure in result.problem.measures:
        name, found = measure.name, result.measures.get(measure.name)
        what = f"The chance that it breaks {name!r}" if measure.per is None else f"Its {name}"
        limits = " and ".join(
            f"at {'most' if x.sign > 0 else 'least'} {x.limit:g}" for x in measure.requirements
        )
        if found is None:
            yield f"{what} was not measured, since the run had to stop."
            continue
        verdict = {
            True: ", so it meets",
            False: ", so it misses",
            None: ", which cannot be told from",
        }
        sure = " at 99 % confidence" * (not found.is_exact and found.met is not None)
        limit = f"{verdict[found.met]} its limit of {limits}{sure}" * bool(limits)
        yield f"{what} is {measure_text(found)}{limit}."


def _claims(result: RunRecord) -> str:
    if result.misses_requirement:
        nearest = " No rule that was found meets them all, and this one came nearest."
        return f"This policy misses {result.violation}.{nearest * (result.template is not None)}"
    if result.status == "violation":
        return (
            f"{_none_is_legal(result)}This policy is not safe to use: in a replayed scenario it "
            f"breaks {result.violation}. {result.violation_details}"
        ).rstrip() + first_safe_steps(result)
    noun = result.loss.noun
    if result.status == "uncertified":
        found = _estimate_sentence(result)
        is_reached = not (result.loss.is_statistic or result.problem.is_endless)
        if result.witnessed is not None and is_reached:
            found = f"Its {noun} is at least {rounded(result.witnessed, False)}."
        why = "no finite bound was proven, or violations were not ruled out"
        if not meets_requirements(result):
            why = "it could not be told whether the policy meets its requirements"
        what = "Nothing is guaranteed" + " of a whole episode" * bool(result.safe_through)
        return f"{what}: {why}.{first_safe_steps(result)} {found}".rstrip()
    text = _promise(result)
    if result.options.strict_epsilon:
        text += (
            ", leaving out the scenarios that --strict-epsilon "
            f"{result.options.strict_epsilon:g} cuts away"
        )
    if result.policy_class is None or result.lower_bound is None:
        return f"{text}."
    if result.status == "optimal" and result.loss.kind == "regret" and not result.lower_bound:
        return f"{text}. No regret is below 0, so it is optimal."
    name = (
        "with these holes" if is_written(result.policy_class) else f"of class {result.policy_class}"
    )
    verdict = (
        "so it is optimal" if result.status == "optimal" else "and a better one than this may exist"
    )
    return (
        f"{text}. No policy {name} {scope(result)} has a {noun} below "
        f"{rounded(result.lower_bound, False)}, {verdict}."
    )


def first_safe_steps(result: RunRecord) -> str:
    """Sentences on how far a policy without a bound is proven safe, each after a space."""
    steps, labels = result.safe_through, result.open_constraints
    text = f" It breaks no constraint through step {steps} (proven)." * bool(steps)
    if steps and (result.violation or "").endswith(f", at step {steps + 1}"):
        text = " No episode breaks a constraint sooner (proven)."
    more = f" and {len(labels) - _MOST_LABELS} more" * (len(labels) > _MOST_LABELS)
    listed = f"{'; '.join(labels[:_MOST_LABELS])}{more}"
    return text + f" Open from step {(steps or 0) + 1} on: {listed}." * bool(labels)


def no_improvement(result: RunRecord) -> str:
    """The first line of a result that `is_default`."""
    return (
        "The search found nothing better than the default actions."
        if result.ladder
        else NO_IMPROVEMENT
    )


def scope(result: RunRecord) -> str:
    """The policies of its class that a lower bound speaks of."""
    is_whole = result.template is not None and _has_whole_coefficients(result.template)
    meets = " that meets the requirements" * bool(result.problem.requirements)
    return "with whole-number coefficients " * is_whole + f"in the parameter box{meets}"


def _none_is_legal(result: RunRecord) -> str:
    """Whether the fault is the problem's or the class's, if that is known."""
    if (dead_end := result.dead_end) is not None:
        *others, last = dead_end.constraints
        broken = f"one of {', '.join(others)} and {last}" if others else last
        return (
            f"No policy of any class is legal, nor any plan: in scenario {dead_end.scenario + 1} "
            f"of this run, whatever is done breaks {broken}. Loosen that, or change the start, the "
            "horizon or the actions' ranges. "
        )
    if result.stop_reason != "no_legal_policy":
        return ""
    return (
        "No policy of this class in the parameter box is legal: each breaks a constraint in one of "
        "this run's scenarios. A richer class or a wider --box may have one that is. "
    )


def _promise(result: RunRecord) -> str:
    """What the upper bound means, without a full stop."""
    bound, noun, inside = rounded(result.upper_bound, True), result.loss.noun, ""
    if result.problem.assumptions:
        inside = (
            " the noise stays inside its intervals and keeps the assumptions (probability at "
            f"least {_six_digits(result.coverage, False)}, {SAMPLED})"
        )
    elif result.coverage < 1:
        chance = _six_digits(result.coverage, False) + _EACH_STEP * result.problem.is_endless
        inside = f" the noise stays inside its intervals (probability {chance})"
    as_long = inside and f", as long as{inside}"
    a_step = " a step in the long run" * result.problem.is_long_run
    if result.loss.kind == "regret":
        compared = "as much as" if bound == "0" else f"at most {bound} less than"
        knows = " that knows the noise in advance" * bool(
            result.problem.draws or result.problem.drawn_starts
        )
        return (
            f"From any start in the start set, this policy earns {compared} the best plan{knows}"
            f"{as_long}"
        )
    if not result.loss.is_statistic or result.problem.has_one_scenario:
        return (
            f"This policy's {noun} is at most {bound}: from any start in the start set it earns "
            f"at least {rounded(-(result.upper_bound or 0.0), False)}{a_step}{as_long}"
        )
    if result.is_exact_mean:
        start = "" if result.problem.drawn_starts else "from a start drawn evenly "
        return (
            f"This policy never violates, and {start}its {noun} is "
            f"{nearest(result.upper_bound)}, computed exactly{inside and f', given that{inside}'}"
        )
    return (
        f"{_estimate_sentence(result)} What is proven is that this policy never violates, and "
        f"that its {noun} is at most {bound}, since no episode costs more{as_long}"
    ).lstrip()


def _estimate_sentence(result: RunRecord) -> str:
    if (found := result.estimate) is None:
        return ""
    low, high = found.confidence_interval
    return (
        f"The {result.loss.noun} is estimated at {found.value:.6g} (95 % interval {low:.6g} to "
        f"{high:.6g}), from {first_steps(result)}{found.episodes} episodes that no search has seen."
    )


def first_steps(result: RunRecord) -> str:
    """What goes before the name of a simulated episode, if it stands for one without end."""
    return f"the first {result.problem.horizon} steps of " * result.problem.is_endless


def reasoning(result: RunRecord) -> str:
    """How the upper bound was proven; empty if the result does not say."""
    sentences = []
    proof = [each for each in result.proof if each.bound is not None or each.about == "legality"]
    for how in dict.fromkeys(lemma.how for lemma in proof):
        bounds = {lemma.about: lemma.bound or 0.0 for lemma in proof if lemma.how == how}
        own = ["never violates"] * ("legality" in bounds)
        if "loss" in bounds:
            own.append(f"earns at least {rounded(-bounds['loss'], False)}")
        claims = [f"the policy {' and '.join(own)}"] * bool(own)
        if "plans" in bounds:
            claims.append(f"no plan earns more than {rounded(bounds['plans'], True)}")
        if "regret" in bounds:
            claims.append(f"the regret is at most {rounded(max(bounds['regret'], 0.0), True)}")
        if "cost" in bounds:
            claims.append(f"the worst cost is at most {rounded(bounds['cost'], True)}")
        if "mean" in bounds:
            claims.append(f"the mean cost is {nearest(bounds['mean'])}")
        sentences.append(f"By {how}, {', and '.join(claims)}.")
    is_apart = any(lemma.about == "plans" for lemma in result.proof)
    return " ".join(sentences + ["The bound is the difference."] * is_apart)


def _has_whole_coefficients(template: Template) -> bool:
    """Whether a fraction in place of some integer parameter could give another policy."""
    whole = {each.expr for each in template.parameters if each.kind is int}
    if is_written(template.name):
        return bool(whole)
    return any(
        arg in whole and node.op not in ("eq", "where", "min", "max")
        for node in walk(template.asked)
        if node.op not in ("lt", "le") or any(arg.kind is float for arg in node.args)
        for arg in node.args
    )


def witnessed(loss: Loss, value: float | None) -> str:
    """A replayed or estimated loss, with its name."""
    return f"{'estimated' if loss.is_statistic else 'witnessed'} {loss.noun} {nearest(value)}"


def about_alternative(other: Alternative, loss: Loss) -> str:
    """A line on a policy that was not returned."""
    bound = rounded(other.upper_bound, True) + f" ({UNFINISHED})" * other.upper_bound_unchecked
    tried = f"in the scenarios ({witnessed(loss, other.witnessed)})"
    found = {
        "smaller_bound": f"Another policy has a smaller proven bound, {bound}, but did no better "
        f"{tried}. --prefer bound returns it.",
        "less_loss": f"Another policy did better {tried}, but has a looser bound, {bound}. "
        "--prefer proven returns it.",
        "proven": f"The best policy with a proof has the bound {bound}, and did worse {tried}. "
        "--prefer proven returns it.",
        "unproven": f"Another policy did better {tried}, but no proof of its legality and a bound "
        "was found.",
    }
    return f"{found[other.reason]} The run file keeps it under `alternatives`."


def about_undrawn(labels: Sequence[str], episodes: int) -> str:
    """A line on listed outcomes that an estimate has missed."""
    return (
        f"A listed outcome of the noise {shorten(', '.join(labels))} was never drawn in "
        f"{episodes} episodes. The estimate leaves it out, and only its interval allows for it. "
        "`cgpo simulate RUN --episodes N` draws more."
    )


def with_margin(value: float, interval: tuple[float, float]) -> str:
    """An estimate, and how far its interval reaches."""
    margin = max(interval[1] - value, value - interval[0])
    return f"{value:.6g}" + f" \u00b1 {float(f'{margin:.2g}'):g}" * (interval[1] > interval[0])


def mean_return(found: Estimate) -> str:
    """An estimated return, and how often its episodes violated."""
    if found.mean is None or found.confidence_interval is None:
        return "undefined"
    text = with_margin(found.mean, found.confidence_interval)
    return text + f", violating in {100 * found.violations:.3g} %" * (found.violations > 0)


def gain(found: Baseline) -> str:
    """Sentences on the policy's gain over the rule in use."""
    if found.gain is None or found.mean is None:
        return "The gain over the baseline " + (
            "is undefined." if found.episodes else "was not estimated."
        )
    amount, share = abs(found.gain), ""
    broke = {"policy": found.policy_violations, "baseline": found.violations}
    # A share means nothing across 0, nor where episodes are cut short.
    if found.mean * (found.mean + found.gain) > 0 and not any(broke.values()):
        share = f" ({100 * amount / abs(found.mean):.3g} %)"
    is_cost = found.mean < 0
    verb = ("saves" if is_cost else "gains") if found.gain >= 0 else "loses"
    own = f"{'cost' if is_cost else 'return'} of {abs(found.mean):.6g}"
    text = f"It {verb} {amount:.6g}{share} against the baseline's mean {own}"
    if found.confidence_interval is None:
        text += ". The data is too short, or too unevenly weighted, for an interval."
    elif (ends := found.confidence_interval)[0] < ends[1]:
        text += f". The gain's 95 % interval is {ends[0]:.6g} to {ends[1]:.6g}"
        text += ", so it cannot be told from 0" * (ends[0] <= 0 <= ends[1]) + "."
    else:
        text += "."
    for who, share_broken in broke.items():
        if share_broken:
            text += f" The {who} breaks a constraint in {100 * share_broken:.3g} % of the episodes."
    cut = " A broken invariant ends an episode, so the two may be judged on different steps."
    return text + cut * any(broke.values())


def about_own_data(problem: Problem) -> str:
    """A sentence for a gain on episodes that are drawn from the data which chose the rule."""
    has_data = problem.columns or any(each.law.family == "empirical" for each in problem.draws)
    return (
        "That gain is on the data that the model was made from, which may flatter the rule. A "
        "replay of later data, with --data, is the fair test."
    ) * bool(has_data)


def coverage(result: RunRecord) -> str:
    """The coverage, with how it was found or what to do about it."""
    text = _six_digits(result.coverage, False)
    if result.problem.is_endless:
        return text + _EACH_STEP
    if result.problem.assumptions:
        return f"at least {text} ({SAMPLED})"
    is_limited = observed_ceiling(result.problem) < LOW_COVERAGE
    cure = "there are too few observations" if is_limited else "see --confidence"
    return text + f" (warning: most episodes are not covered; {cure})" * (
        result.coverage < LOW_COVERAGE
    )


def facts(result: RunRecord) -> list[tuple[str, str]]:
    """The headline figures, as label and text."""

    def by(names: Sequence[str | None], is_unchecked: bool) -> str:
        doubt = f"; {UNFINISHED}" * is_unchecked
        return f"  (by {', '.join(filter(None, names))}{doubt})" if any(names) else ""

    loss, status = result.loss, f"stop reason: {result.stop_reason}, after {result.seconds:.1f} s"
    noun = loss.noun[:1].upper() + loss.noun[1:]
    upper = (
        nearest(result.upper_bound) if result.is_exact_mean else rounded(result.upper_bound, True)
    )
    upper += by(result.upper_bound_by, result.upper_bound_unchecked)
    rows = [("Status", f"{result.status}  ({status})")]
    if result.is_exact_mean:
        rows.append((f"{noun}, exact", upper))
    else:
        if (found := result.estimate) is not None and found.episodes > 1:
            low, high = found.confidence_interval
            how = f"95 % interval {low:.6g} to {high:.6g}, from {found.episodes} episodes"
            rows.append((f"{noun}, estimated", f"{found.value:.6g}  ({how})"))
        rows.append((f"{noun} upper bound", upper))
    if not loss.is_statistic:
        rows.append((f"Witnessed {loss.noun}", nearest(result.witnessed)))
    if result.template is not None:
        rows.append(
            (
                "Class lower bound",
                rounded(result.lower_bound, False)
                + by(
                    [result.lower_bound_by] * (result.lower_bound is not None),
                    result.lower_bound_unchecked,
                ),
            )
        )
    if (proof := result.any_policy_proof) is not None:
        named = by([result.any_policy_bound_by], UNCHECKED in proof.by)
        rows.append(("Any-policy bound", rounded(result.any_policy_bound, False) + named))
    rows.append(("Coverage", coverage(result)))
    for measure in (each for each in result.problem.measures if each.name in result.measures):
        own, label = (
            result.measures[measure.name],
            "Measure" if measure.per is not None else "Chance of breaking",
        )
        verdict = {True: "; met", False: "; not met", None: "; cannot be told"}[own.met]
        rows.append(
            (f"{label} {measure.name}", measure_text(own) + verdict * bool(measure.requirements))
        )
    rows += [
        (
            "Not returned",
            f"a policy with upper bound {rounded(each.upper_bound, True)} and "
            + witnessed(loss, each.witnessed),
        )
        for each in result.alternatives
    ]
    if (returns := result.returns) is not None:
        how = f"95 % interval from {returns.episodes} episodes" * (returns.episodes > 1)
        rows += [
            ("Mean return", f"{mean_return(returns.policy)}  (estimated; {how or 'one episode'})"),
            ("With default actions", mean_return(returns.default)),
        ]
    if result.baseline is not None:
        rows.append(("Gain", f"{gain(result.baseline)} {about_own_data(result.problem)}".strip()))
    if result.simulator != REFERENCE:
        rows.append(("Search simulator", result.simulator))
    if result.solvers:
        rows.append(
            ("Solvers", ", ".join(f"{each.name} {each.version}" for each in result.solvers))
        )
    return rows


def summary_html(result: RunRecord) -> str:
    """A fragment for notebooks."""

    def line(tag: str, texts: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

    header, rows, left_out = scenario_table(result)
    summary = result.worst_scenario.summary if result.worst_scenario else ""
    parts = [
        f"<pre>{html.escape(str(result.policy))}</pre>",
        f"<p>{html.escape(guarantee(result))}</p>",
        f"<table>{''.join(line('td', row) for row in facts(result))}</table>",
        f"<p>{html.escape(reasoning(result))}</p>",
        f"<p><b>Worst scenario.</b> {html.escape(summary)} {html.escape(left_out)}</p>",
        f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>",
    ]
    return f"<div class='tex2jax_ignore mathjax_ignore'>{''.join(parts)}</div>"
