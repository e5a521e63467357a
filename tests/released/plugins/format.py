"""The problem format old-format: `cgpo solve old-format@7` reads a target off the command line."""

from cgpo_framework import Domain, InputError, hookimpl
from cgpo_framework.plugin import ProblemFormat


class Format(ProblemFormat):
    def accepts(self, words):
        return words[0].startswith("old-format@")

    def load(self, words, settings):
        target = words[0].partition("@")[2]
        if settings or not target.isdecimal():
            raise InputError("Write the problem as old-format@7, with no --set.")
        domain = Domain(words[0], horizon=1)
        place, move = domain.state("place", (0, 1)), domain.action("move", -100, 100)
        domain.reward(-abs(domain.next(place, place + move) - int(target)))
        return domain


@hookimpl
def cgpo_problem_formats():
    return {"old-format": Format()}
