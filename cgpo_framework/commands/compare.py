"""`compare`: classes times seeds, in parallel, each saved as soon as it ends."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import attrs

from cgpo_framework import limits
from cgpo_framework.clock import Clock
from cgpo_framework.commands.report import report
from cgpo_framework.commands.shared import executors
from cgpo_framework.commands.shared.loading import (
    ProblemLike,
    SolveArguments,
    check_arguments,
    load_problem,
    load_template,
    policy_texts,
    read_options,
)
from cgpo_framework.commands.shared.running import Interrupted, execute
from cgpo_framework.engine.acceleration import usable_cores
from cgpo_framework.engine.loop import Loop, termination_rules
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import CgpoError, InputError, describe
from cgpo_framework.files import AnyPath, make_folder, slug, write_text
from cgpo_framework.graph.traversal import inputs
from cgpo_framework.model.build import require_solvable
from cgpo_framework.options import Options
from cgpo_framework.policy.parsing import is_written
from cgpo_framework.policy.template import Template
from cgpo_framework.registry import registry
from cgpo_framework.results.comparison import INDEX, Comparison, Row
from cgpo_framework.results.record import PluginUse
from cgpo_framework.results.result import Result, load_run
from cgpo_framework.results.runfile.document import decode
from cgpo_framework.results.runfile.problems import (
    Json,
    decode_problem,
    decode_template,
    encode_problem,
    encode_template,
    fingerprint,
    problem_fingerprint,
)

_FAULTS = ("running", "interrupted", "terminated", "solver_error", "out_of_memory")


def compare(
    problem: ProblemLike,
    policies: Sequence[str],
    *,
    seeds: int = 1,
    jobs: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    out: AnyPath | None = None,
    observer: Callable[[Row], object] | None = None,
    **arguments: Unpack[SolveArguments],
) -> Comparison:
    """Solve with each class and each of `seeds` seeds, counted from `seed`.

    Runs go to `jobs` local processes, a Dask `scheduler` or your own `executor`. With `out`,
    that folder gets the run files, a CSV and a report, and finished runs in it are reused.
    """
    check_arguments(arguments, SolveArguments)
    names = list(dict.fromkeys(policy_texts(policies)))
    if not names or seeds < 1 or (jobs is not None and jobs < 1):
        raise InputError("compare needs at least one --policy, and --seeds and --jobs from 1 up.")
    limits.at_most("The number of runs", len(names) * seeds, limits.RUNS, "Give fewer --seeds.")
    options = read_options(arguments)
    rows: dict[tuple[str, int], Row] = {}
    todo: list[tuple[Template, Options]] = []
    with registry().recording() as plugins:
        loaded = load_problem(problem, arguments)
        require_solvable(loaded)
        Search(loaded, None, options, Clock(options.time_limit))  # a misspelt name is refused now
        termination_rules(options.stop, options.gap)
        for name in names:
            if not is_written(name):
                registry().get("policy", name)
            each = [attrs.evolve(options, seed=options.seed + offset) for offset in range(seeds)]
            try:
                template = attrs.evolve(load_template(loaded, name, arguments), name=name)
                todo += [(template, one) for one in each]
            except CgpoError as error:
                rows.update(
                    {
                        (name, one.seed): Row(name, one.seed, "failed", reason=str(error))
                        for one in each
                    }
                )
    used = [PluginUse(each.name, each.distribution, each.version) for each in plugins.values()]
    folder = None if out is None else make_folder(out)

    def so_far() -> Comparison:
        order = sorted(rows, key=lambda key: (names.index(key[0]), key[1]))
        return Comparison(loaded.name, tuple(rows[key] for key in order))

    def keep(row: Row) -> None:
        rows[row.policy_class, row.seed or 0] = row
        if folder is not None:
            write_text(folder / INDEX, json.dumps(so_far().to_dict(), indent=1) + "\n")
        if observer is not None:
            observer(row)

    missing = []
    for template, one in todo:
        row = _reused(folder, template, one)
        if row is None:
            missing.append((template, one))
        else:
            keep(row)
    jobs = jobs or usable_cores()
    local = executor is None and scheduler is None
    threads = options.threads or max(1, local * usable_cores() // max(1, min(jobs, len(missing))))
    tasks = [
        (
            encode_problem(each.problem),
            each.name,
            encode_template(each),
            attrs.asdict(attrs.evolve(one, threads=threads)),
        )
        for each, one in missing
    ]
    if executor is not None:
        finished = executors.run_on(executor, _run, tasks)
    elif scheduler is not None and tasks:
        finished = executors.run_on_dask(scheduler, _run, tasks)
    else:
        finished = executors.run_locally(_run, tasks, jobs)
    interruption = None
    try:
        executors.drain(finished, lambda i, future: keep(_row(future, *missing[i], folder, used)))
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


def _file_name(template: Template, options: Options) -> str:
    """The name holds a digest of all that decides the run."""
    values = template.problem.constant_values
    roots = [*template.written.roots, *(each.value for each in template.names)]
    digest = fingerprint(
        problem_fingerprint(template.problem),
        template.name,
        encode_template(template),
        attrs.asdict(attrs.evolve(options, threads=None)),
        *(values[node].value for node in inputs(*roots) if node in values),
    )
    return f"{slug(template.name)}-seed{options.seed}-{digest[:12]}.json"


def _reused(folder: Path | None, template: Template, options: Options) -> Row | None:
    file = _file_name(template, options)
    if folder is not None:
        with contextlib.suppress(InputError):
            saved = load_run(folder / file)
            if (
                saved.template
                and _file_name(saved.template, saved.options) == file
                and saved.stop_reason not in _FAULTS
            ):
                return Row.of(saved, file)
    return None


def _row(
    future: Future[Json],
    template: Template,
    options: Options,
    folder: Path | None,
    used: list[PluginUse],
) -> Row:
    try:
        result = decode(future.result(), "from a worker", Result)
    except (Exception, SystemExit) as error:
        reason = "its process died" if isinstance(error, BrokenExecutor) else describe(error)
        return Row(template.name, options.seed, "failed", reason=reason)
    result = attrs.evolve(result, plugins=tuple(dict.fromkeys([*used, *result.plugins])))
    if folder is None:
        return Row.of(result)
    result.save(folder / _file_name(template, options))
    return Row.of(result, _file_name(template, options))


def _run(task: tuple[Json, str, Json, dict[str, Any]]) -> Json:
    """One run, from plain data to plain data: a worker needs neither the files nor the plugins."""
    problem = decode_problem(task[0])
    template = decode_template(task[1], task[2], problem)

    def begin(loop: Loop) -> Iterator[str]:
        loop.search.propose(template.defaults)
        return loop.search.strategy.iterations()

    try:
        return execute(partial(Search, problem, template), begin, task[3]).to_dict()
    except Interrupted as stop:
        if stop.result is None:
            raise CgpoError("it was stopped before it had a result") from None
        found: Json = stop.result.to_dict()
        return found
