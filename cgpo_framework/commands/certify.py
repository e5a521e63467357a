"""`certify`: bound the loss of a given policy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Unpack

from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import (
    CertifyArguments,
    ProblemLike,
    baseline_rules,
    check_arguments,
    load_problem,
    policy_texts,
    with_rule_file,
)
from cgpo_framework.commands.shared.resuming import (
    is_same_problem,
    note_saved_intervals,
    with_saved_objective,
)
from cgpo_framework.commands.shared.running import (
    Observer,
    begin_certifying,
    check_out,
    execute,
)
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import InputError
from cgpo_framework.files import AnyPath
from cgpo_framework.model.build import require_solvable
from cgpo_framework.options import Options
from cgpo_framework.policy.policy import Policy
from cgpo_framework.results.result import Result, as_result


def certify(
    problem: ProblemLike | None = None,
    rules: str | Sequence[str] | Policy | None = None,
    *,
    rule_file: AnyPath | None = None,
    from_run: Result | AnyPath | None = None,
    out: AnyPath | None = None,
    observer: Observer | None = None,
    **arguments: Unpack[CertifyArguments],
) -> Result:
    """Bound the loss of given rules, or of a saved run's policy, and find its worst scenario.

    With `from_run`, the problem and the objective default to the saved ones.
    """
    check_arguments(arguments, CertifyArguments)
    check_out(out, problem, from_run, rule_file)
    rules = with_rule_file(rules.rules if isinstance(rules, Policy) else rules, rule_file)
    if bool(rules) == (from_run is not None):
        raise InputError(
            "Give the policy either with --rule 'ACTION = EXPRESSION' or --rule-file FILE or, from "
            "a run file, with --from RUN."
        )

    def prepare(options: Options, clock: Clock) -> Search:
        saved = None if from_run is None else as_result(from_run)
        options, chosen = with_saved_objective(saved, options, arguments)
        loaded = load_problem(saved.problem if problem is None and saved else problem or (), chosen)
        require_solvable(loaded)
        given = saved.policy if saved else rules or ()
        policy = Policy(loaded, given.rules if isinstance(given, Policy) else policy_texts(given))
        search = Search(policy.problem, None, options, clock)
        search.candidate = policy, None
        before = saved.baseline if saved and problem is None else None
        search.baseline = baseline_rules(loaded, arguments.get("baseline"), before)
        if saved and problem is None:
            note_saved_intervals(search, saved)
        if saved and is_same_problem(saved, loaded, options.objective):
            search.pool.restore(saved.scenarios)
        return search

    return execute(prepare, begin_certifying, arguments, observer, out)
