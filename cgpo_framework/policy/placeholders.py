"""One rule for a group of actions, with words for their objects: `move(a, b) = at(a)`."""

import re
from collections.abc import Mapping, Sequence

from cgpo_framework.graph.printing import FUNCTION_NAMES
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.problem import Problem

#: So many actions are tried as the pattern, since one whose objects repeat does not show it.
_TRIES = 6
#: Quoted text, or a name with its objects.
_CALL = re.compile(
    r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`|(\w[\w-]*)\((\s*[\w-]+(?:\s*,\s*[\w-]+)*\s*)\)"""
)


def renamed(text: str, words: Mapping[str, str]) -> str:
    """A rule with other words in its lists of objects."""

    def call(match: re.Match[str]) -> str:
        objects = [each.strip() for each in (match[2] or "").split(",")]
        if match[1] in (None, *FUNCTION_NAMES) or words.keys().isdisjoint(objects):
            return match[0]
        return f"{match[1]}({', '.join(words.get(each, each) for each in objects)})"

    return _CALL.sub(call, text)


def instances(problem: Problem, head: str, body: str) -> dict[Variable, str] | None:
    """Each action's rule, if the head is a group with a word of its own for each object.

    So that a misspelt object stays an error, the rule must use one of the words.
    """
    if (match := _CALL.fullmatch(head)) is None or match[1] is None:
        return None
    words = [each.strip() for each in match[2].split(",")]
    group = [x for x in problem.actions if x.group == match[1] and len(x.objects) == len(words)]
    is_used = renamed(body, dict.fromkeys(words, "?")) != body
    if not (group and is_used and len(set(words) - problem.objects) == len(words)):
        return None
    return {each: renamed(body, dict(zip(words, each.objects, strict=True))) for each in group}


def common_rule(problem: Problem, group: Sequence[Variable], texts: Sequence[str]) -> str | None:
    """One line that gives each action of a group its text, if there is one."""
    names = {
        x.group or x.name for x in (*problem.named_states, *problem.actions, *problem.constants)
    }
    free = [word for word in "abcdefghijkl" if word not in problem.objects and word not in names]
    for action, text in list(zip(group, texts, strict=True))[:_TRIES]:
        words = dict(zip(action.objects, free, strict=False))
        head, body = f"{action.group}({', '.join(words.values())})", renamed(text, words)
        if instances(problem, head, body) == dict(zip(group, texts, strict=True)):
            return f"{head} = {body}"
    return None
