"""Running a search under the clock, whatever stops it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs

from cgpo_framework import shutdown
from cgpo_framework.clock import Clock, Stop
from cgpo_framework.commands.shared.executors import Crew
from cgpo_framework.commands.shared.loading import (
    read_options,
)
from cgpo_framework.engine.acceleration import usable_cores
from cgpo_framework.engine.horizons import lengthened
from cgpo_framework.engine.loop import Loop
from cgpo_framework.engine.records import Certificate, Iteration
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import SolverError, TimeLimitError
from cgpo_framework.files import AnyPath, check_writable
from cgpo_framework.graph.traversal import without_collection
from cgpo_framework.options import Options
from cgpo_framework.registry import registry
from cgpo_framework.results.keeper import Keeper
from cgpo_framework.results.result import Result

Observer = Callable[[Iteration], object]
_OVERTIME = 0.9  # seconds that wrapping up may take after the limit or a signal
_HEADROOM = 1.5  # times its estimate is kept for wrapping up, since a busy machine is slower


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a command. `result` is what it would return so far, or None."""

    def __init__(self, reason: str, result: Any) -> None:
        super().__init__(reason)
        self.reason, self.result = reason, result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.reason, self.result)


def begin_certifying(loop: Loop) -> Iterator[str]:
    """The iterations of a `certify` run, which has no gap to close."""
    loop.rules.pop("gap")
    assert loop.search.candidate is not None
    loop.search.ledger.record(Certificate(*loop.search.candidate))  # something to save at once
    return loop.search.schedule()


def execute(
    prepare: Callable[[Options, Clock], Search],
    begin: Callable[[Loop], Iterator[str]],
    arguments: Mapping[str, Any],
    observer: Observer | None = None,
    out: AnyPath | None = None,
    so_far: Callable[[], Search | None] = lambda: None,
) -> Result:
    """Run under the clock, and come back with the best result whatever stops the run.

    If `prepare` is stopped, `so_far` may still have a class whose defaults are worth returning.
    """
    options = read_options(arguments)
    clock = Clock(options.time_limit)
    search = keeper = None
    with clock.listening(), registry().recording() as plugins:
        try:
            with clock.enforced():
                search = prepare(options, clock)
                crew = Crew(search.options.threads, usable_cores(), arguments.get("scheduler"))
                while True:
                    search.workers = crew
                    loop = Loop(search, [] if observer is None else [observer])
                    is_first, keeper = keeper is None, Keeper(search, loop.history, plugins, out)
                    reason = _run(loop, keeper, begin, is_first)
                    if search.pool.longer is None:
                        break
                    search.solvers.close()
                    search = lengthened(search)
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
        if search is None and (search := so_far()) is not None:
            keeper = Keeper(search, [], plugins, out)
        if keeper is not None and keeper.search.best is None and keeper.search.ladder is not None:
            keeper.search.propose(keeper.search.template.defaults)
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


def _run(loop: Loop, keeper: Keeper, begin: Callable[[Loop], Iterator[str]], is_first: bool) -> str:
    search, clock = loop.search, loop.search.clock
    loop.listeners.append(keeper.after_iteration)
    search.ledger.on_change = keeper.checkpoint
    if is_first:
        wrapping_up = max(0.0, _HEADROOM * keeper.wrap_up_seconds - _OVERTIME / 3)
        clock.limit -= min(wrapping_up, clock.limit / 4)
    search.solvers.check()
    search.inner.seed_pool(clock.remaining / 2)
    steps = begin(loop)
    keeper.checkpoint()
    return loop.run(steps, then=keeper.look_into_violation)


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


def check_out(out: AnyPath | None, problem: object, *others: object) -> None:
    """Fail before the work if `out` cannot be written, or is one of the inputs."""
    if out is not None:
        check_writable(
            out, keep=[*(problem if isinstance(problem, list | tuple) else [problem]), *others]
        )
