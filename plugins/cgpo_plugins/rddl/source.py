"""Reading and parsing RDDL files, with every word's true place kept for error messages."""

from __future__ import annotations

import copy
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import attrs

from cgpo_framework import InputError
from cgpo_framework.plugin import read_text
from cgpo_plugins.rddl import limits
from cgpo_plugins.rddl.upstream import upstream

_REAL = re.compile(r"(?:\d+\.\d*|\.\d+)(?:[eE][-+]?\d+)?|\d+[eE][-+]?\d+")
#: With brackets after it, it would be a Python function.
_OBJECT = re.compile(r"\$((?>[A-Za-z](?:[\w-]*[A-Za-z0-9])?))(?!\s*\[)")
_BLANKS = str.maketrans(dict.fromkeys("\f\v\x1a\xa0\u202f", " "))
_SECTION_LISTS = ("domain_list", "instance_list", "nonfluent_list")


@attrs.frozen
class File:
    path: Path
    text: str

    def place(self, offset: int) -> str:
        """The file, line and column."""
        line, column = (
            self.text.count("\n", 0, offset) + 1,
            offset - self.text.rfind("\n", 0, offset),
        )
        return f"{self.path}, line {line}, column {column}"

    def error(self, offset: int, message: str) -> InputError:
        """An error that shows the place and its line."""
        start = max(self.text.rfind("\n", 0, offset) + 1, offset - 80)
        shown = self.text[start : offset + 80].partition("\n")[0].strip()
        return InputError(f"{self.place(offset)}: {message}\n    {shown}")


class Word(str):
    """A token's text that knows where it stands. The parser keeps it in the syntax tree."""

    file: File
    offset: int


def error_at(word: object, message: object) -> InputError:
    """An error at a word of the source, if it is one."""
    return (
        word.file.error(word.offset, str(message))
        if isinstance(word, Word)
        else InputError(str(message))
    )


@attrs.define
class Blocks:
    """The top-level blocks of all files, and the words that they were made of."""

    domain: list[Any] = attrs.field(factory=list)
    non_fluents: list[Any] = attrs.field(factory=list)
    instance: list[Any] = attrs.field(factory=list)
    words: list[Word] = attrs.field(factory=list)


class _Tokens:
    """pyRDDLGym's lexer, made strict about characters and lenient about numbers."""

    def __init__(self, file: File, words: list[Word]) -> None:
        self.file, self.words = file, words
        self.lexer = upstream().lexer.clone()
        self.lexer.lexerrorf = self._illegal
        self.lexer.input(file.text)
        self.recent: list[Any] = []
        self.depth, self.has_expressions = 0, True

    def _illegal(self, token: Any) -> NoReturn:
        character = token.value[0]
        cures = {
            "!": "Write ~ for not.",
            "\u2212": "Write - for minus.",
            "#": "Comments start with //.",
        }
        name = unicodedata.name(character, "a control character").lower()
        raise self.file.error(
            token.lexpos,
            f"illegal character {character!r} ({name}). {cures.get(character, 'Remove it.')}",
        )

    def token(self) -> Any:
        token = self.lexer.token()
        if token is None:
            return None
        if not self.depth and token.type != "IDENT" and token.value != "{":
            self.has_expressions = token.type not in ("INSTANCE", "NON_FLUENTS")
        if named := _OBJECT.match(self.file.text, token.lexpos):  # rddlsim's way to name an object
            token.type = "ENUM_VAL" if self.has_expressions else "IDENT"
            token.value, self.lexer.lexpos = "@" * self.has_expressions + named[1], named.end()
        token.text = self.file.text[token.lexpos : self.lexer.lexpos]
        if token.type in ("INTEGER", "DOUBLE"):
            real = _REAL.match(self.file.text, token.lexpos)
            if real or [each.type for each in self.recent] == ["DISCOUNT", "ASSIGN_EQUAL"]:
                token.type, token.text = "DOUBLE", real.group() if real else token.text
                token.value, self.lexer.lexpos = float(token.text), token.lexpos + len(token.text)
            if token.value > (1e308 if token.type == "DOUBLE" else 2**53):
                raise self.file.error(
                    token.lexpos, "this number is too large for floating point. Rescale it."
                )
        if isinstance(token.value, str):
            token.value = Word(token.value)
            token.value.file, token.value.offset = self.file, token.lexpos
            if token.type in ("IDENT", "ENUM_VAL"):
                self.words.append(token.value)
        self.depth += (token.text in "([{") - (token.text in ")]}")
        if self.depth > limits.NESTING:
            raise self.file.error(
                token.lexpos,
                f"brackets are nested beyond the limit of {limits.NESTING}. Use an interm-fluent.",
            )
        self.recent = [*self.recent[-1:], token]
        return token


def parse(paths: Sequence[Path]) -> Blocks:
    """Parse each file by itself, so that their order does not matter."""
    blocks = Blocks()
    for path in dict.fromkeys(paths):
        _parse_file(File(path, read_text(path, limits.FILE_BYTES).translate(_BLANKS)), blocks)
    return blocks


def _parse_file(file: File, blocks: Blocks) -> None:
    tokens = _Tokens(file, blocks.words)

    def syntax_error(token: Any) -> NoReturn:
        if token is None:
            raise file.error(
                len(file.text.rstrip()),
                "the file ends in the middle of a block. Is it cut short, or is a } missing?",
            )
        before = f" after {tokens.recent[0].text!r}" * (len(tokens.recent) == 2)
        raise file.error(
            token.lexpos,
            f"syntax error at {token.text[:40]!r}{before}. Look for a missing ; or bracket, or a "
            "reserved word.",
        )

    def collect(production: Any) -> None:
        if len(production) == 3 and production[2][0] != "policy":
            kind, block = production[2]
            getattr(blocks, kind).append(block[0] if kind == "instance" else block)

    def once(original: Any) -> Any:
        def action(production: Any) -> None:
            if len(production) == 3 and production[2][0] in production[1]:
                raise file.error(
                    tokens.recent[0].lexpos,
                    f"this block has a second {production[2][0].replace('_', '-')} section. "
                    "Merge the two.",
                )
            original(production)

        return action

    parser = copy.copy(upstream().parser)
    parser.errorfunc = syntax_error
    parser.productions = [copy.copy(each) for each in parser.productions]
    for each in parser.productions:
        if each.name in ("rddl", "rddl_block"):
            each.callable = collect
        elif each.name in _SECTION_LISTS:
            each.callable = once(each.callable)
    try:
        parser.parse(lexer=tokens)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError) as error:
        what = (
            f"the block that ends here has no {error.args[0]} section"
            if isinstance(error, KeyError)
            else f"cannot read this ({error})"
        )
        raise file.error(
            tokens.recent[0].lexpos if tokens.recent else 0, f"{what}. Mend it."
        ) from None


def children(node: Any) -> Iterator[Any]:
    """The expressions directly inside an expression of pyRDDLGym's syntax tree."""
    stack = [node._expr]
    while stack:
        item = stack.pop()
        if hasattr(item, "_expr"):
            yield item
        elif isinstance(item, tuple | list):
            stack.extend(reversed(item))


def factors(left: Any, right: Any) -> tuple[Any, Any]:
    """The two sides of a product, in the order in which pyRDDLGym evaluates them."""
    is_simple = right.is_constant_expression() or right.is_pvariable_expression()
    return (right, left) if is_simple else (left, right)


def first_word(node: Any) -> Word | None:
    """The first word of an expression, to say where it is."""
    found, stack = None, [node]
    while stack:
        item = stack.pop()
        if isinstance(item, Word):
            found = item if found is None or item.offset < found.offset else found
        elif hasattr(item, "_expr") or isinstance(item, tuple | list):
            stack.extend([item._expr] if hasattr(item, "_expr") else item)
    return found


def bound_variables(node: Any) -> list[tuple[str, str]]:
    """The (?variable, type) pairs that an aggregation introduces."""
    if not isinstance(node._expr, tuple):
        return []
    head, rest = node._expr
    items = rest[1] if head == "randomvar" else rest
    return (
        [item[1] for item in items if isinstance(item, tuple) and item[:1] == ("typed_var",)]
        if isinstance(items, tuple)
        else []
    )
