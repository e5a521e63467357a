"""`solve` and `certify`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Unpack

import attrs

from cgpo_framework import shutdown
from cgpo_framework.clock import Clock, Stop
from cgpo_framework.commands.loading import (
    CertifyArguments,
    ClassArguments,
    ProblemLike,
    SolveArguments,
    check_arguments,
    load_problem,
    load_template,
    read_options,
)
from cgpo_framework.commands.resuming import carry_on, saved_options
from cgpo_framework.engine.loop import Loop
from cgpo_framework.engine.records import Certificate, Iteration
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import InputError, SolverError, TimeLimitError
from cgpo_framework.files import AnyPath, check_writable
from cgpo_framework.graph.traversal import without_collection
from cgpo_framework.model.build import require_solvable
from cgpo_framework.model.policy import Policy
from cgpo_framework.options import Options
from cgpo_framework.registry import registry
from cgpo_framework.results.keeper import Keeper
from cgpo_framework.results.result import Result, as_result
from cgpo_framework.results.runfile.problems import problem_fingerprint

Observer = Callable[[Iteration], object]
_OVERTIME = 0.9  # seconds that wrapping up may take after the limit or a signal
_HEADROOM = 1.5  # times its estimate is kept for wrapping up, since a busy machine is slower


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a command. `result` is what it would return so far, or None."""

    def __init__(self, reason: str, result: Any) -> None:
        super().__init__(reason)
        self.reason, self.result = reason, result


def solve(
    problem: ProblemLike | None = None,
    policy: str | Sequence[str] | None = None,
    *,
    out: AnyPath | None = None,
    resume: Result | AnyPath | None = None,
    observer: Observer | None = None,
    **arguments: Unpack[SolveArguments],
) -> Result:
    """Find the policy of a class with the least worst-case regret, and bound that regret.

    `policy` is a class name or rules with holes. The keyword arguments are the command's
    options (docs/api.md). With `resume`, the problem and the class default to the saved ones;
    without a problem, so do the options.
    """
    check_arguments(arguments, SolveArguments)
    _check_out(out, problem)

    saved: Result | None = None

    def prepare(options: Options, clock: Clock) -> Search:
        nonlocal saved
        saved = None if resume is None else as_result(resume)
        if saved is not None and not problem:
            options = saved_options(saved, options, arguments)
        loaded = load_problem(
            saved.problem if problem is None and saved else problem or (), arguments
        )
        if saved is not None and problem_fingerprint(saved.problem) != problem_fingerprint(loaded):
            raise InputError(
                f"The run to resume is of a different problem ({saved.problem.name}, horizon "
                f"{saved.problem.horizon}, settings {saved.problem.settings}). Repeat its options, "
                "leave out PROBLEM, or start afresh without --resume."
            )
        require_solvable(loaded)
        if policy:
            template = load_template(loaded, policy, arguments)
        elif saved is not None and saved.template is not None:
            if any(arguments.get(name) for name in ClassArguments.__annotations__):
                raise InputError(
                    "--features, --values, --box and --share make a new class. Name it with "
                    "--policy."
                )
            template = attrs.evolve(saved.template, problem=loaded)
        else:
            raise InputError(
                "Give a policy class with --policy: one of "
                f"{', '.join(registry().names('policy'))}."
            )
        return Search(loaded, template, options, clock)

    def begin(loop: Loop) -> Iterator[str]:
        search = loop.search
        if saved is not None:
            carry_on(loop, saved)
        known = search.best is not None
        search.propose(search.choice().chosen.weights if known else search.template.defaults)
        return search.strategy.iterations()

    return execute(prepare, begin, arguments, observer, out)


def certify(
    problem: ProblemLike | None = None,
    rules: str | Sequence[str] | Policy | None = None,
    *,
    from_run: Result | AnyPath | None = None,
    out: AnyPath | None = None,
    observer: Observer | None = None,
    **arguments: Unpack[CertifyArguments],
) -> Result:
    """Bound the regret of given rules, or of a saved run's policy, and find its worst scenario.

    With `from_run`, the problem defaults to the saved one.
    """
    check_arguments(arguments, CertifyArguments)
    _check_out(out, problem, from_run)
    if bool(rules) == (from_run is not None):
        raise InputError(
            "Give the policy either with --rule 'ACTION = EXPRESSION' or with --from RUN."
        )

    def prepare(options: Options, clock: Clock) -> Search:
        saved = None if from_run is None else as_result(from_run)
        loaded = load_problem(
            saved.problem if problem is None and saved else problem or (), arguments
        )
        require_solvable(loaded)
        given = saved.policy if saved else rules or ()
        policy = Policy(
            loaded,
            given.rules
            if isinstance(given, Policy)
            else [given]
            if isinstance(given, str)
            else given,
        )
        search = Search(loaded, None, options, clock)
        search.candidate = policy, None
        if saved and problem_fingerprint(saved.problem) == problem_fingerprint(loaded):
            search.pool.restore(saved.scenarios)
        return search

    return execute(prepare, begin_certifying, arguments, observer, out)


def begin_certifying(loop: Loop) -> Iterator[str]:
    """The two iterations of a `certify` run."""
    search = loop.search
    assert search.candidate is not None
    policy = search.candidate[0]
    search.ledger.record(Certificate(policy))

    def steps() -> Iterator[str]:
        search.strategy.refute(policy)
        yield "simulation"
        search.certify()
        yield "proof"

    loop.rules = {}
    return steps()


def execute(
    prepare: Callable[[Options, Clock], Search],
    begin: Callable[[Loop], Iterator[str]],
    arguments: Mapping[str, Any],
    observer: Observer | None = None,
    out: AnyPath | None = None,
) -> Result:
    """Run under the clock, and come back with the best result whatever stops the run."""
    options = read_options(arguments)
    clock = Clock(options.time_limit)
    search = keeper = None
    with clock.listening(), registry().recording() as plugins:
        try:
            with clock.enforced():
                search = prepare(options, clock)
                loop = Loop(search, [] if observer is None else [observer])
                keeper = Keeper(search, loop.history, plugins, out)
                loop.listeners.append(keeper.after_iteration)
                search.ledger.on_change = keeper.checkpoint
                clock.limit -= min(
                    max(0.0, _HEADROOM * keeper.wrap_up_seconds - _OVERTIME / 3), clock.limit / 4
                )
                search.solvers.check()
                search.inner.seed_pool(search.clock.remaining / 2)
                steps = begin(loop)
                keeper.checkpoint()
                reason = loop.run(steps)
        except Stop as stop:
            clock.disarm()
            shutdown.hold(stop)  # and with it all that was being built
            reason = clock.reason
        except MemoryError:
            reason = "out_of_memory"
        except SolverError as error:
            if search is None or not _worth_returning(search):
                raise
            search.note(str(error))
            reason = "solver_error"
        finally:
            if search is not None:
                search.solvers.close()
        result = None
        if keeper is not None and keeper.search.best is not None:
            left = 0.0 if clock.interruption else max(0.0, options.time_limit - clock.elapsed)
            with without_collection():
                result = keeper.result(reason, left + _OVERTIME)
                if failure := keeper.save(result):
                    result = attrs.evolve(
                        result, notes=tuple(dict.fromkeys([*result.notes, failure]))
                    )
    if clock.interruption:
        raise Interrupted(clock.interruption, result)
    if result is None:
        cure = (
            "Use a smaller problem"
            if reason == "out_of_memory"
            else "Raise --time-limit, or use a smaller problem"
        )
        raise TimeLimitError(
            f"The run stopped ({reason}) while the problem was still being set up. {cure}."
        )
    return result


def _worth_returning(search: Search) -> bool:
    """A named solver that turns the problem down before it has proven anything is bad input."""
    solvers, best = search.solvers, search.best
    if best is None:
        return False
    return (
        solvers.automatic
        or solvers.has_failed
        or not solvers.used.keys().isdisjoint(best.proved_by)
    )


def _check_out(out: AnyPath | None, problem: object, *others: object) -> None:
    if out is not None:
        check_writable(
            out, keep=[*(problem if isinstance(problem, list | tuple) else [problem]), *others]
        )
