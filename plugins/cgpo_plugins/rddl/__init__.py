"""RDDL files, and the problems of rddlrepository. See docs/rddl.md."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cgpo_framework import Domain, hookimpl
from cgpo_framework.plugin import ProblemFormat
from cgpo_plugins.rddl import repository


class RddlFiles(ProblemFormat):
    def accepts(self, words: Sequence[str]) -> bool:
        return any(word.lower().endswith((".rddl", ".rddl.txt")) for word in words)

    def load(self, words: Sequence[str], settings: Mapping[str, Any]) -> Domain:
        from cgpo_plugins.rddl.grounding import ground

        *files, last = words
        is_name = files and re.fullmatch(r"[\w-]+", last) and not Path(last).is_file()
        paths = [Path(word) for word in (files if is_name else words)]
        return ground(paths, settings, last if is_name else None)


class Repository(RddlFiles):
    def accepts(self, words: Sequence[str]) -> bool:
        return not super().accepts(words) and words[0] in repository.problems()

    def load(self, words: Sequence[str], settings: Mapping[str, Any]) -> Domain:
        return super().load([str(path) for path in repository.files(words)], settings)

    def names(self) -> Sequence[str]:
        return list(repository.problems())


@hookimpl
def cgpo_problem_formats() -> dict[str, ProblemFormat]:
    return {"rddl": RddlFiles(), "rddlrepository": Repository()}
