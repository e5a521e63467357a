"""`compare`: classes times seeds times settings, in parallel, each saved as soon as it ends."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from pathlib import Path
from typing import Any, Unpack

import attrs

from cgpo_framework import limits
from cgpo_framework.clock import Clock
from cgpo_framework.commands.report import report
from cgpo_framework.commands.shared import executors
from cgpo_framework.commands.shared.jobs import Job, run_task
from cgpo_framework.commands.shared.loading import (
    ClassArguments,
    ProblemLike,
    SolveArguments,
    check_arguments,
    load_problem,
    load_template,
    policy_texts,
    read_options,
)
from cgpo_framework.commands.shared.running import Interrupted
from cgpo_framework.engine.acceleration import usable_cores
from cgpo_framework.engine.loop import termination_rules
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import CgpoError, InputError, describe
from cgpo_framework.files import AnyPath, make_folder, write_text
from cgpo_framework.model.build import require_solvable
from cgpo_framework.model.problem import Problem
from cgpo_framework.policy.parsing import is_written
from cgpo_framework.registry import registry
from cgpo_framework.results.comparison import INDEX, Comparison, Row
from cgpo_framework.results.record import PluginUse
from cgpo_framework.results.result import Result, load_run
from cgpo_framework.results.runfile.document import decode
from cgpo_framework.results.runfile.problems import (
    Json,
)

_FAULTS = ("running", "interrupted", "terminated", "solver_error", "out_of_memory")


def compare(
    problem: ProblemLike,
    policies: Sequence[str] = (),
    *,
    vary: str | Mapping[str, Iterable[Any]] | None = None,
    seeds: int = 1,
    jobs: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    out: AnyPath | None = None,
    observer: Callable[[Row], object] | None = None,
    **arguments: Unpack[SolveArguments],
) -> Comparison:
    """Solve with each class and each of `seeds` seeds, counted from `seed`.

    With `vary`, as in `{"rate": [1, 2]}`, do so for each value of a setting. The classes may then
    be left out. Runs go to `jobs` local processes, a Dask `scheduler` or your own `executor`. With
    `out`, that folder gets the run files, a CSV and a report, and finished runs in it are reused.
    """
    check_arguments(arguments, SolveArguments)
    names, (varied, values) = list(dict.fromkeys(policy_texts(policies))), _sweep(vary, arguments)
    if not (names or varied) or seeds < 1 or (jobs is not None and jobs < 1):
        raise InputError(
            "compare needs at least one --policy or a --vary, and --seeds and --jobs from 1 up."
        )
    count = max(len(names), 1) * seeds * len(values)
    limits.at_most("The number of runs", count, limits.RUNS, "Give fewer --seeds.")
    options, planned, title = read_options(arguments), list[Job | Row](), ""
    with registry().recording() as plugins:
        for value, given in values.items():
            loaded = load_problem(problem, given)
            planned += _plan(loaded, names, seeds, value, given)
            title = loaded.name
    used = [PluginUse(each.name, each.distribution, each.version) for each in plugins.values()]
    folder = None if out is None else make_folder(out)
    rows = {place: each for place, each in enumerate(planned) if isinstance(each, Row)}

    def so_far() -> Comparison:
        return Comparison(title, tuple(rows[place] for place in sorted(rows)), varied)

    def keep(place: int, row: Row) -> None:
        rows[place] = row
        if folder is not None:
            write_text(folder / INDEX, json.dumps(so_far().to_dict(), indent=1) + "\n")
        if observer is not None:
            observer(row)

    missing = []
    for place, job in enumerate(planned):
        if isinstance(job, Job) and (row := _reused(folder, job)) is not None:
            keep(place, row)
        elif isinstance(job, Job):
            missing.append((place, job))
    jobs = jobs or usable_cores()
    local = executor is None and scheduler is None
    threads = options.threads or max(1, local * usable_cores() // max(1, min(jobs, len(missing))))
    tasks = [job.task(threads) for _, job in missing]
    if executor is not None:
        finished = executors.run_on(executor, run_task, tasks)
    elif scheduler is not None and tasks:
        finished = executors.run_on_dask(scheduler, run_task, tasks)
    else:
        finished = executors.run_locally(run_task, tasks, jobs)

    def take(number: int, future: Future[Json]) -> None:
        place, job = missing[number]
        keep(place, _finished(future, job, folder, used))

    interruption = None
    try:
        executors.drain(finished, take)
    except KeyboardInterrupt as stop:
        interruption = str(stop) or "interrupted"
    comparison = so_far()
    if folder is not None:
        write_text(folder / INDEX, json.dumps(comparison.to_dict(), indent=1) + "\n")
        write_text(folder / "comparison.csv", comparison.to_csv())
        if registry().has("reporter", "html") and not interruption:
            report(comparison, folder / "report.html")
    if interruption:
        raise Interrupted(interruption, comparison if comparison.runs else None)
    return comparison


def _sweep(
    vary: Any, given: Mapping[str, Any]
) -> tuple[str | None, dict[str | None, Mapping[str, Any]]]:
    """The setting that varies, and the arguments for each of its values."""
    if vary is None:
        return None, {None: given}
    if isinstance(vary, str):
        name, _, listed = vary.partition("=")
        vary = {name.strip(): [each.strip() for each in listed.split(",")]}
    pairs = list(vary.items()) if isinstance(vary, Mapping) else []
    name, values = pairs[0] if len(pairs) == 1 else ("", ())
    values = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if not (name and values and all(map(str, values))):
        raise InputError("--vary takes one setting and its values, as in --vary rate=1,2,5.")
    if name in (settings := given.get("settings") or {}):
        raise InputError(f"{name} is given by both --set and --vary. Leave out one of them.")
    return name, {str(x): {**given, "settings": {**settings, name: x}} for x in values}


def _plan(
    problem: Problem, names: Sequence[str], seeds: int, value: str | None, given: Mapping[str, Any]
) -> Iterator[Job | Row]:
    """The runs on one problem. Those whose class cannot be built have failed already."""
    options = read_options(given)
    require_solvable(problem)
    Search(problem, None, options, Clock(options.time_limit))  # a misspelt name is refused now
    termination_rules(options.stop, options.gap)
    each = [attrs.evolve(options, seed=options.seed + offset) for offset in range(seeds)]
    if not names:
        shaping = {key: given[key] for key in ClassArguments.__annotations__ if given.get(key)}
        yield from (Job(problem, None, one, value, shaping) for one in each)
    for name in names:
        if not is_written(name):
            registry().get("policy", name)
        try:
            template = attrs.evolve(load_template(problem, name, given), name=name)
        except CgpoError as error:
            yield from [Row(name, x.seed, "failed", reason=str(error), value=value) for x in each]
        else:
            yield from (Job(template.problem, template, one, value) for one in each)


def _row(job: Job, result: Result, file: str = "") -> Row:
    return attrs.evolve(Row.of(result, file), policy_class=job.name, value=job.value)


def _reused(folder: Path | None, job: Job) -> Row | None:
    if folder is not None:
        with contextlib.suppress(InputError):
            saved = load_run(folder / job.file)
            if job.gave(saved) and saved.stop_reason not in _FAULTS:
                return _row(job, saved, job.file)
    return None


def _finished(future: Future[Json], job: Job, folder: Path | None, used: list[PluginUse]) -> Row:
    try:
        result = decode(future.result(), "from a worker", Result)
    except (Exception, SystemExit) as error:
        reason = "its process died" if isinstance(error, BrokenExecutor) else describe(error)
        return Row(job.name, job.options.seed, "failed", reason=reason, value=job.value)
    result = attrs.evolve(result, plugins=tuple(dict.fromkeys([*used, *result.plugins])))
    if folder is None:
        return _row(job, result)
    result.save(folder / job.file)
    return _row(job, result, job.file)
