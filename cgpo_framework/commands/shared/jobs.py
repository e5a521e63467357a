"""One run of a comparison: its file's name, and its way to a worker and back."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import attrs

from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.running import Interrupted, execute
from cgpo_framework.commands.shared.shaping import Shaping
from cgpo_framework.engine.loop import Loop
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import CgpoError
from cgpo_framework.files import slug
from cgpo_framework.graph.traversal import inputs
from cgpo_framework.model.problem import Problem
from cgpo_framework.options import Options
from cgpo_framework.policy.template import Template
from cgpo_framework.results.result import Result
from cgpo_framework.results.runfile.problems import (
    Json,
    decode_problem,
    decode_template,
    encode_problem,
    encode_template,
    fingerprint,
    problem_fingerprint,
)

#: Stands for the class where the rule's shape is found too.
ANY_SHAPE = "any shape"
#: The problem, the class's name and its template, the options, and those of a search over shapes.
Task = tuple[Json, str, Json | None, dict[str, Any], dict[str, Any]]


@attrs.frozen(eq=False, slots=False)
class Job:
    """A class, or none, with one seed on one problem."""

    problem: Problem
    template: Template | None
    options: Options
    #: The value of the setting that varies.
    value: str | None = None
    #: Without a class: what the search over shapes is told.
    shaping: dict[str, Any] = attrs.field(factory=dict)

    @property
    def name(self) -> str:
        """That of its class."""
        return ANY_SHAPE if self.template is None else self.template.name

    @cached_property
    def file(self) -> str:
        """The name holds a digest of all that decides the run."""
        template, values, read = self.template, self.problem.constant_values, list[float]()
        if template is not None:
            roots = [*template.written.roots, *(each.value for each in template.names)]
            read = [values[node].value for node in inputs(*roots) if node in values]
        digest = fingerprint(
            problem_fingerprint(self.problem),
            self.name,
            encode_template(template)
            if template
            else [self.shaping, [x.value for x in values.values()]],
            attrs.asdict(attrs.evolve(self.options, threads=None)),
            *read,
        )
        value = "" if self.value is None else f"-{slug(self.value)}"
        return f"{slug(self.name)}{value}-seed{self.options.seed}-{digest[:12]}.json"

    def gave(self, saved: Result) -> bool:
        """Whether a result is of this job."""
        template = self.template and saved.template
        again = attrs.evolve(self, problem=saved.problem, template=template, options=saved.options)
        return saved.template is not None and again.file == self.file

    def task(self, threads: int) -> Task:
        """It as plain data: a worker needs neither the files nor the plugins."""
        options = attrs.asdict(attrs.evolve(self.options, threads=threads))
        template = None if self.template is None else encode_template(self.template)
        return encode_problem(self.problem), self.name, template, options, self.shaping


def run_task(task: Task) -> Json:
    """The document of its result."""
    problem, name, template, options, shaping = decode_problem(task[0]), *task[1:]

    def prepare(options: Options, clock: Clock) -> Search:
        if template is None:
            return Shaping(problem, options, clock, shaping, None).search()
        return Search(problem, decode_template(name, template, problem), options, clock)

    def begin(loop: Loop) -> Iterator[str]:
        loop.search.propose(loop.search.template.defaults)
        return loop.search.strategy.iterations()

    try:
        return execute(prepare, begin, options).to_dict()
    except Interrupted as stop:
        if stop.result is None:
            raise CgpoError("it was stopped before it had a result") from None
        found: Json = stop.result.to_dict()
        return found
