"""A result in words and tables, the same for the terminal, notebooks, reports and exports."""

from __future__ import annotations

import decimal
import html
from collections.abc import Sequence

from cgpo_framework.engine.acceleration import REFERENCE
from cgpo_framework.engine.returns import Estimate
from cgpo_framework.graph.traversal import inputs, walk
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.template import Template
from cgpo_framework.results.explanation import ScenarioStep, Values, show
from cgpo_framework.results.record import Alternative, RunRecord

#: Below this, most episodes are outside what a bound speaks of.
LOW_COVERAGE = 0.5


def rounded(value: float | None, up: bool) -> str:
    """A bound in six digits, rounded so that it stays true."""
    if value is None:
        return "none"
    return _six_digits(round(value, 9), up)


def _six_digits(value: float, up: bool) -> str:
    with decimal.localcontext(
        prec=6, rounding=decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR
    ):
        return f"{float(+decimal.Decimal(f'{value:.12g}')) + 0:.6g}"


def guarantee(result: RunRecord) -> str:
    """What the result promises."""
    if result.status == "violation":
        return (
            f"This policy is not safe to use: in a replayed scenario it breaks {result.violation}."
        )
    if result.status == "uncertified":
        found = (
            ""
            if result.witnessed_regret is None
            else f" Its regret is at least {rounded(result.witnessed_regret, False)}."
        )
        return (
            "Nothing is guaranteed: no finite bound was proven, or violations were not ruled "
            f"out.{found}"
        )
    bound = rounded(result.upper_bound, True)
    compared = "as much as" if bound == "0" else f"at most {bound} less than"
    text = f"From any start in the start set, this policy earns {compared} the best plan"
    if result.problem.draws:
        text += " that knows the noise in advance"
    if result.coverage < 1:
        text += (
            ", as long as the noise stays inside its intervals (probability "
            f"{_six_digits(result.coverage, False)})"
        )
    if result.options.strict_epsilon:
        text += (
            ", leaving out the scenarios that --strict-epsilon "
            f"{result.options.strict_epsilon:g} cuts away"
        )
    if result.policy_class is None or result.lower_bound is None:
        return f"{text}."
    if result.status == "optimal" and not result.lower_bound:
        return f"{text}. No regret is below 0, so it is optimal."
    name = "with these holes" if "=" in result.policy_class else f"of class {result.policy_class}"
    if result.template is not None and _has_whole_coefficients(result.template):
        name += " with whole-number coefficients"
    verdict = (
        "so it is optimal" if result.status == "optimal" else "and a better one than this may exist"
    )
    return (
        f"{text}. No policy {name} in the parameter box has a regret below "
        f"{rounded(result.lower_bound, False)}, {verdict}."
    )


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
        sentences.append(f"By {how}, {', and '.join(claims)}.")
    is_apart = any(lemma.about == "plans" for lemma in result.proof)
    return " ".join(sentences + ["The bound is the difference."] * is_apart)


def _has_whole_coefficients(template: Template) -> bool:
    """Whether a fraction in place of some integer parameter could give another policy."""
    whole = {each.expr for each in template.parameters if each.kind is int}
    if "=" in template.name:
        return bool(whole)
    return any(
        arg in whole and node.op not in ("eq", "where", "min", "max")
        for node in walk(template.asked)
        if node.op not in ("lt", "le") or any(arg.kind is float for arg in node.args)
        for arg in node.args
    )


def about_alternative(other: Alternative) -> str:
    """A line on a policy that was not returned."""
    witnessed, bound = rounded(other.witnessed_regret, False), rounded(other.upper_bound, True)
    found = {
        "smaller_bound": f"Another policy has a smaller proven bound, {bound}, but did no better "
        f"in the scenarios (regret {witnessed}). --prefer bound returns it.",
        "less_regret": f"Another policy did better in the scenarios (regret {witnessed}), but has "
        f"a looser bound, {bound}. --prefer policy returns it.",
        "unproven": f"Another policy did better in the scenarios (regret {witnessed}), but no "
        "proof of its legality and a bound was found.",
    }
    return f"{found[other.reason]} The run file keeps it under `alternatives`."


def _estimate(found: Estimate) -> str:
    if found.mean is None or found.confidence_interval is None:
        return "undefined"
    low, high = found.confidence_interval
    text = f"{found.mean:.6g}" + f" \u00b1 {float(f'{(high - low) / 2:.2g}'):g}" * (high > low)
    return text + f", violating in {100 * found.violations:.3g} %" * (found.violations > 0)


def facts(result: RunRecord) -> list[tuple[str, str]]:
    """The headline figures, as label and text."""

    def by(names: Sequence[str | None]) -> str:
        return f"  (by {', '.join(filter(None, names))})" if any(names) else ""

    rows = [
        (
            "Status",
            f"{result.status}  (stop reason: {result.stop_reason}, after {result.seconds:.1f} s)",
        ),
        ("Regret upper bound", rounded(result.upper_bound, True) + by(result.upper_bound_by)),
        ("Witnessed regret", rounded(result.witnessed_regret, False)),
    ]
    if result.template is not None:
        rows.append(
            ("Class lower bound", rounded(result.lower_bound, False) + by([result.lower_bound_by]))
        )
    warning = "  (warning: most episodes are not covered; see --confidence)"
    rows.append(("Coverage", f"{result.coverage:.6g}" + warning * (result.coverage < LOW_COVERAGE)))
    rows += [
        (
            "Not returned",
            f"a policy with upper bound {rounded(each.upper_bound, True)} and witnessed regret "
            f"{rounded(each.witnessed_regret, False)}",
        )
        for each in result.alternatives
    ]
    if (returns := result.returns) is not None:
        how = f"95 % interval from {returns.episodes} episodes" * (returns.episodes > 1)
        rows += [
            ("Mean return", f"{_estimate(returns.policy)}  (estimated; {how or 'one episode'})"),
            ("With default actions", _estimate(returns.default)),
        ]
    if result.simulator != REFERENCE:
        rows.append(("Search simulator", result.simulator))
    if result.solvers:
        rows.append(
            ("Solvers", ", ".join(f"{each.name} {each.version}" for each in result.solvers))
        )
    return rows


def key_variables(
    result: RunRecord, most: int
) -> tuple[list[Variable], list[Variable], list[Variable]]:
    """Up to `most` states, draws and actions each: those where policy and plan part most."""
    problem = result.problem
    steps = (
        [step for step in result.worst_scenario.steps if step.running]
        if result.worst_scenario
        else []
    )

    def parting(variable: Variable, pairs: list[tuple[Values, Values | None]]) -> float:
        values = [
            (ours.get(variable.name), (theirs or ours).get(variable.name)) for ours, theirs in pairs
        ]
        numbers = [
            (variable.encode(a), variable.encode(b))
            for a, b in values
            if a is not None and b is not None
        ]
        seen = [x for pair in numbers for x in pair] or [0.0]
        return sum(abs(a - b) for a, b in numbers) / (max(map(abs, seen)) or 1.0) + 1e-3 * (
            max(seen) > min(seen)
        )

    def top(variables: Sequence[Variable], scores: Sequence[float]) -> list[Variable]:
        return [
            variables[i]
            for i in sorted(sorted(range(len(variables)), key=lambda i: -scores[i])[:most])
        ]

    actions = top(
        problem.actions,
        [parting(a, [(s.action, s.plan_action) for s in steps]) for a in problem.actions],
    )
    read = set(
        inputs(*(result.policy.expressions[problem.actions.index(action)] for action in actions))
    )
    paired = {name for action in actions for name in problem.pairs.get(action.name, ())}
    read.update(x.expr for x in problem.states if x.name in paired)
    scores = [
        parting(x, [(s.state, s.plan_state) for s in steps]) + len(steps) * (x.expr in read)
        for x in problem.states
    ]
    states = top(problem.states, scores)
    felt = set(inputs(*(problem.transitions[problem.states.index(state)] for state in states)))
    return states, top(problem.draws, [draw.expr in felt for draw in problem.draws]), actions


def scenario_table(
    result: RunRecord, most: int = 3, most_steps: int = 30
) -> tuple[list[str], list[list[str]], str]:
    """The worst scenario's header, its rows, and a line on what was left out."""
    if result.worst_scenario is None:
        return [], [], ""
    problem = result.problem
    states, draws, actions = key_variables(result, most)
    steps = [step for step in result.worst_scenario.steps if step.running or step.plan_running]
    cased = [action for action in actions if steps and action.name in steps[0].case]
    planned = result.worst_scenario.plan_return is not None
    header = ["step", *(each.label for each in (*states, *draws, *actions))]
    header += ["case" if len(actions) == 1 else f"case of {action.label}" for action in cased]
    header += [*(f"plan {action.label}" for action in actions), "reward lost"] * planned

    def cells(variables: Sequence[Variable], values: Values | None, running: bool) -> list[str]:
        return [show((values or {}).get(each.name) if running else None) for each in variables]

    def row(step: ScenarioStep) -> list[str]:
        ours = zip(
            (states, draws, actions, cased),
            (step.state, step.noise, step.action, step.case),
            strict=True,
        )
        texts = [str(step.step), *(text for pair in ours for text in cells(*pair, step.running))]
        lost = None if step.reward_lost is None else round(step.reward_lost, 9)
        return texts + [*cells(actions, step.plan_action, step.plan_running), show(lost)] * planned

    shown = sorted(
        sorted(steps, key=lambda step: -abs(step.reward_lost or 0))[:most_steps],
        key=lambda step: step.step,
    )
    parts = (
        ("states", states, problem.states),
        ("draws", draws, problem.draws),
        ("actions", actions, problem.actions),
        ("steps", shown, steps),
    )
    cut = [
        f"{len(some)} of {len(every)} {what}"
        for what, some, every in parts
        if len(some) < len(every)
    ]
    left_out = (
        f"Showing the {', '.join(cut)} that matter most; the run file has all." if cut else ""
    )
    return header, [row(step) for step in shown], left_out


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
