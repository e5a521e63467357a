"""The lines of the rule language: which action or quota each one is for."""

import re
from collections.abc import Iterable, Sequence
from itertools import takewhile

from cgpo_framework import limits
from cgpo_framework.errors import InputError, shorten
from cgpo_framework.graph.expr import Expr, as_expr
from cgpo_framework.graph.variables import Variable, select
from cgpo_framework.model.problem import Problem
from cgpo_framework.policy.placeholders import instances
from cgpo_framework.policy.quotas import Quota
from cgpo_framework.policy.reader import TOKEN, Holes, Reader
from cgpo_framework.policy.rules import Rules, check_length

_HEAD = re.compile(r"((?:`[^`]*`|[^=<>!`])+)=(?!=)")
_NAMES = re.compile(r"(?:`[^`]*`|\([^()]*\)|[^,`])+")
_OTHER = re.compile(r"other\s+(.+)", re.DOTALL)
_LET = re.compile(r"let\s+(.+)", re.DOTALL)
_LABEL = re.compile(r"`?([^\W\d]\w*)(?:\((.+)\))?`?")
_QUOTA = re.compile(
    r"at\s+most\s+(\d{1,9})\s+of\s*\[(.*?)\](?:\s*,\s*(?:earliest|highest\s(.+))\s+first)?",
    re.DOTALL,
)


def is_written(policy: str) -> bool:
    """Whether a text holds rules, and not the name of a class."""
    return "=" in policy or policy.split()[:2] == ["at", "most"]


def split_rules(texts: Iterable[str]) -> list[str]:
    """Single rules, from texts that may hold several, apart by semicolons or new lines."""
    rules = []
    for text in texts:
        limits.at_most(
            "The length of a rule", len(text), limits.RULE_LENGTH, "Write a shorter one."
        )
        current: list[str] = []
        depth = 0
        for token in (*(match.group() for match in TOKEN.finditer(text)), None):
            depth += (token in ("(", "[")) - (token in (")", "]"))
            goes_on = depth > 0 or (token == "\n" and "".join(current[-3:]).rstrip()[-1:] == ",")
            if token in (None, ";") or (token == "\n" and not goes_on):
                rules.append("".join(current).strip())
                current = []
            else:
                current.append(" " if token in ("\n", "\r") else token or "")
    return [rule for rule in rules if rule]


def without_comments(text: str) -> str:
    """A file's text without what follows a # on each line."""

    def code(line: str) -> str:
        return "".join(
            takewhile("#".__ne__, (each.group() for each in TOKEN.finditer(line)))
        ).rstrip()

    return "\n".join(map(code, text.splitlines()))


def parse_rules(problem: Problem, texts: Iterable[str], hole: Holes | None = None) -> Rules:
    """One expression per action, the quotas, and what `let` lines have named."""
    found: dict[str, str] = {}
    quotas, for_others = [], []
    reader = Reader(problem, hole)
    for text in split_rules(texts):
        if quota := _QUOTA.fullmatch(text):
            quotas.append((int(quota[1]), _scored(problem, quota[2], quota[3])))
            continue
        head = _HEAD.match(text)
        if head is None:
            example = f"{problem.actions[0].label} = 0"
            raise InputError(
                f"The rule {shorten(text)!r} needs the form ACTION = EXPRESSION, as in {example!r}."
            )
        names, body = head[1].strip(), text[head.end() :]
        if (let := _LET.fullmatch(names)) and not _is_name(problem, names):
            reader.define(*_label(let[1]), body)
            continue
        if (other := _OTHER.fullmatch(names)) and not _is_name(problem, names):
            for_others += [(action, body) for action in _actions(problem, other[1])]
            continue
        bodies = instances(problem, names, body) or dict.fromkeys(_actions(problem, names), body)
        for action, own in bodies.items():
            if action.name in found:
                raise InputError(f"There are two rules for {action.label}. Keep one.")
            found[action.name] = own
    for action, body in for_others:
        found.setdefault(action.name, body)
    for _, scored in quotas:  # a switch that has a score and no rule always asks for its turn
        for action in (x for x, score in scored.items() if score and x.kind is bool):
            found.setdefault(action.name, str(not action.default))
    missing = [a.label for a in problem.actions if a.name not in found and a.default is None]
    if missing:
        raise InputError(
            f"There is no rule for {', '.join(missing[:5])}. Add one, as in '{missing[0]} = 0'."
        )
    rules = []
    for action in problem.actions:
        given = found.get(action.name)
        rules.append(_default(action) if given is None else reader.read(given, action))
        reader.remember(action, rules[-1])
    limited = tuple(_quota(reader, *each) for each in quotas)
    written = Rules(tuple(rules), limited, tuple(reader.names))
    check_length(
        written.written_out(problem).roots if reader.has_lets else (), "Write a shorter one."
    )
    return written


def _label(text: str) -> tuple[str, tuple[str, ...]]:
    if (label := _LABEL.fullmatch(text.strip())) is None:
        raise InputError(
            f"Cannot read the name in `let {shorten(text)}`. Use letters, digits and _, as in "
            "'let position = stock + order_1'."
        )
    if "`" in text:
        return label[1], tuple(label[2].split(", ")) if label[2] else ()
    return label[1], tuple(each.strip(" @") for each in label[2].split(",")) if label[2] else ()


def _scored(problem: Problem, names: str, scores: str | None) -> dict[Variable, str | None]:
    """A quota's actions, each with the text of its score. A list has one for each name."""
    groups, listed = _listed(problem, names), list_items(scores or "")
    if listed is not None and len(listed) != len(groups):
        raise InputError(
            f"The quota on [{shorten(names)}] has {len(groups)} names and {len(listed)} scores. "
            "Give one score for all, or a list with one for each."
        )
    texts: Sequence[str | None] = [scores] * len(groups) if listed is None else listed
    pairs = zip(groups, texts, strict=True)
    return {action: score for group, score in pairs for action in group}


def list_items(text: str) -> list[str] | None:
    """The texts of a list's entries; None if it is no list, or one with a position after it."""
    tokens, items, depth = [each.group() for each in TOKEN.finditer(text.strip())], [""], 0
    for token in tokens[1:-1]:
        if (depth := depth + (token in ("(", "[")) - (token in (")", "]"))) < 0:
            return None
        items[-1:] = [items[-1], ""] if token == "," and not depth else [items[-1] + token]
    return items if tokens[:1] == ["["] and tokens[-1] == "]" else None


def _quota(reader: Reader, most: int, scored: dict[Variable, str | None]) -> Quota:
    listed = {i: each for i, each in enumerate(reader.problem.actions) if each in scored}
    texts = ((each, scored[each]) for each in listed.values())
    scores = (reader.read(text, x, f"the score of {x.label}") for x, text in texts if text)
    return Quota(tuple(listed), most, tuple(scores))


def _is_name(problem: Problem, text: str) -> bool:
    return any(text == action.group or text in action.spellings for action in problem.actions)


def _listed(problem: Problem, text: str) -> list[list[Variable]]:
    """The actions of each name or group of a list. A name may itself hold a comma."""
    names = [text] if "," in text and _is_name(problem, text) else _NAMES.findall(text) or [text]
    return [select(problem.actions, name.strip(" `"), "action") for name in names]


def _actions(problem: Problem, text: str) -> list[Variable]:
    return [action for group in _listed(problem, text) for action in group]


def _default(action: Variable) -> Expr:
    """What an action without a rule does. As with any rule, an implied end does not clip it."""
    low, high = action.declared
    value = min(max(action.default or 0.0, low), high)
    return as_expr(bool(value) if action.kind is bool else value)
