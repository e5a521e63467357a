"""`solve`: the best policy of a class, and a bound on its loss."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Unpack

import attrs

from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import (
    ClassArguments,
    ProblemLike,
    ShapeArguments,
    baseline_rules,
    check_arguments,
    load_problem,
    load_template,
    with_rule_file,
)
from cgpo_framework.commands.shared.restating import as_stated
from cgpo_framework.commands.shared.resuming import (
    carry_on,
    is_same_problem,
    note_saved_intervals,
    saved_options,
    with_saved_objective,
)
from cgpo_framework.commands.shared.running import (
    Observer,
    check_out,
    execute,
)
from cgpo_framework.commands.shared.shaping import Shaping
from cgpo_framework.engine.loop import Loop
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import InputError
from cgpo_framework.files import AnyPath
from cgpo_framework.model.build import require_solvable
from cgpo_framework.model.timeline import with_clock
from cgpo_framework.options import Options
from cgpo_framework.registry import registry
from cgpo_framework.results.result import Result, as_result


def solve(
    problem: ProblemLike | None = None,
    policy: str | Sequence[str] | None = None,
    *,
    rule_file: AnyPath | None = None,
    out: AnyPath | None = None,
    resume: Result | AnyPath | None = None,
    observer: Observer | None = None,
    **arguments: Unpack[ShapeArguments],
) -> Result:
    """Find the policy of a class with the least loss under an objective, and bound that loss.

    `policy` is a class name or rules with holes. Without one, the rule's shape is found too. The
    keyword arguments are the command's options (docs/api.md). With `resume`, the problem, the class
    and the objective default to the saved ones; without a problem, so do the other options.
    """
    check_arguments(arguments, ShapeArguments)
    check_out(out, problem, rule_file)
    policy = with_rule_file(policy, rule_file)
    if (policy or resume) and arguments.get("max_size") is not None:
        raise InputError(
            "--max-size is for the search over shapes. Leave it out, or leave out --policy and "
            "--resume."
        )
    saved: Result | None = None
    shaping: Shaping | None = None
    baseline: tuple[str, ...] = ()

    def prepare(options: Options, clock: Clock) -> Search:
        nonlocal saved, shaping, baseline
        saved = None if resume is None else as_result(resume)
        if saved is not None and not problem:
            options = saved_options(saved, options, arguments)
        options, given = with_saved_objective(saved, options, arguments)
        loaded = load_problem(saved.problem if problem is None and saved else problem or (), given)
        limits = [list(map(str, x.requirements)) for x in (loaded, saved and saved.problem) if x]
        if limits[0] != limits[-1]:
            raise InputError(
                f"The run to resume has other requirements ({'; '.join(limits[1]) or 'none'}), so "
                "its bounds do not carry over. Repeat those, or start afresh without --resume."
            )
        if saved is not None and not is_same_problem(saved, loaded, options.objective):
            steps = "inf" if saved.problem.is_endless else saved.problem.horizon
            raise InputError(
                f"The run to resume is of a different problem ({saved.problem.name}, horizon "
                f"{steps}, settings {saved.problem.settings}, coverage {saved.coverage:.6g}). "
                "Repeat its options, such as --horizon, --p, --init and --function, leave out "
                "PROBLEM, or start afresh without --resume."
            )
        require_solvable(loaded)
        baseline = baseline_rules(
            loaded, arguments.get("baseline"), saved.baseline if saved else None
        )
        if policy:
            template = load_template(loaded, policy, arguments)
        elif saved is not None and saved.template is not None:
            if any(arguments.get(name) for name in ClassArguments.__annotations__):
                raise InputError(
                    "--features, --values, --box and --share make a new class. Name it with "
                    "--policy."
                )
            clocked = loaded if saved.problem.clock is None else with_clock(loaded)
            template = attrs.evolve(as_stated(saved).template or saved.template, problem=clocked)
        elif saved is not None:
            raise InputError(
                "The run to resume has no class. Give one with --policy: one of "
                f"{', '.join(registry().names('policy'))}."
            )
        else:
            shaping = Shaping(loaded, options, clock, arguments, observer)
            search = shaping.search()
            search.baseline = baseline
            return search
        search = Search(template.problem, template, options, clock)
        search.baseline = baseline
        if problem is None and saved is not None:
            note_saved_intervals(search, saved)
        return search

    def begin(loop: Loop) -> Iterator[str]:
        search = loop.search
        if saved is not None:
            carry_on(loop, saved)
        known = search.best is not None
        search.propose(search.chosen.weights if known else search.template.defaults)
        return search.strategy.iterations()

    def so_far() -> Search | None:
        search = None if shaping is None else shaping.so_far()
        if search is not None:
            search.baseline = baseline
        return search

    return execute(prepare, begin, arguments, observer, out, so_far)
