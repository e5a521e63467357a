"""One lifted expression, with its variables bound to objects, as a ground expression."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

from cgpo_framework import Domain, Expr, InputError, all_of, where
from cgpo_framework.plugin import as_expr, unknown
from cgpo_plugins.rddl.draws import Draws
from cgpo_plugins.rddl.functions import (
    AGGREGATIONS,
    BINARY,
    OPERATORS,
    ORDERED,
    UNARY,
)
from cgpo_plugins.rddl.infinities import Infinities
from cgpo_plugins.rddl.lifted import KINDS, Binding, Key, Lifted
from cgpo_plugins.rddl.matrices import matrix_function
from cgpo_plugins.rddl.source import Word, bound_variables, children, error_at, factors, first_word
from cgpo_plugins.rddl.summation import Summation
from cgpo_plugins.rddl.syntax import Syntax

#: A constant left side that settles the operator, and what the result then is.
_SETTLED = {"^": (0, False), "&": (0, False), "|": (1, True), "=>": (0, True), "*": (0, 0)}


class Grounder:
    """Grounds fluents on demand, so that their order in the file does not matter."""

    def __init__(self, lifted: Lifted, domain: Domain) -> None:
        self.lifted, self.domain = lifted, domain
        self.objects: dict[str, list[str]] = lifted.model.type_to_objects
        self.type_of: dict[str, str] = lifted.model.object_to_type
        self.index_of: dict[str, int] = lifted.model.object_to_index
        self.values: dict[Key, Expr] = {}
        #: The fluents being grounded, innermost last.
        self.stack: list[str] = []
        self.syntax, self.infinities = Syntax(lifted.model.cpfs), Infinities()
        self.summation = Summation(lifted)
        self._cache: dict[tuple[Any, ...], Any] = {}
        self._draws = Draws(lifted, domain, self)
        self._noted = False

    def check_names(self, body: Any) -> None:
        """Refuse an undefined name, also in a branch or a fluent that grounding never reaches."""
        stack = [body]
        while stack:
            node = stack.pop()
            head, rest = node._expr if isinstance(node._expr, tuple) else ("", ())
            for word in (rest[0], *(rest[1] or ())) if head == "pvar_expr" else ():
                if isinstance(word, str) and word[0] not in "?_":
                    self._object(word, {})
            if head == "func" and rest[0] not in UNARY and rest[0] not in BINARY:
                raise error_at(rest[0], unknown("function", rest[0], [*UNARY, *BINARY]))
            stack += reversed(list(children(node)))

    def fluent(self, name: str, objects: tuple[str, ...], word: object = None) -> Expr:
        """The value of a ground fluent, which may be primed."""
        key = name, objects
        if key not in self.values:
            declared = self.lifted.fluents[name.removesuffix("'")]
            if declared.fluent_type == "non-fluent":
                return self.constant(declared, objects, word)
            if name in self.stack:
                raise error_at(
                    word,
                    f"{name} depends on itself, through {' -> '.join(self.stack)}. Break the "
                    "cycle.",
                )
            parameters, body = self.lifted.model.cpfs[name]
            self.stack.append(name)
            binding = {
                variable: each for (variable, _), each in zip(parameters, objects, strict=True)
            }
            self._expect_type(body, binding, None if declared.range in KINDS else declared.range)
            self.values[key] = self.ground(body, binding)
            self.stack.pop()
        return self.values[key]

    def constant(self, declared: Any, objects: tuple[str, ...], word: object) -> Expr:
        """A non-fluent's value, or a state's at the start."""
        number = self.lifted.constants.get(
            (declared.name, objects), self.lifted.defaults[declared.name]
        )
        if number is None:
            raise error_at(
                word or declared.name,
                f"{declared.name}({', '.join(objects)}) has no value. Give it one, or a default.",
            )
        return as_expr(bool(number) if declared.range == "bool" else number)

    def ground(self, node: Any, binding: Binding) -> Expr:
        """An expression's value. Without draws, it is grounded once per binding that it reads."""
        while not isinstance(node._expr, tuple):  # brackets
            node = node._expr
        head, rest = node._expr
        if head in ("number", "boolean"):
            return as_expr(rest)
        if head == "pvar_expr":
            return self.reference(rest[0], rest[1] or (), binding)
        free = self.syntax.free_variables(node)
        key = (
            None
            if free is None or len(free) >= len(binding)
            else (id(node), *map(binding.get, free))
        )
        if key not in self._cache:
            try:
                value = self._compound(node, head, rest, binding)
                if self.syntax.is_partial(node):
                    value = self.infinities.follow(value)
            except InputError as error:
                if ", line " in str(error):
                    raise
                raise error_at(
                    rest[0] if isinstance(rest[0], Word) else first_word(node), error
                ) from None
            if key is None:
                return value
            self._cache[key] = value
        return self._cache[key]  # type: ignore[no-any-return]

    def _compound(self, node: Any, head: str, rest: Any, binding: Binding) -> Expr:
        if head in OPERATORS and len(rest) == 2:
            return self._operator(head, *rest, binding)  # type: ignore[call-arg]
        if head in ("+", "-", "~"):
            value = self.ground(rest[0], binding)
            return value if head == "+" else -value if head == "-" else ~value
        if head == "if":
            test = self.ground(rest[0], binding)
            if test.op == "const":
                return self.ground(rest[1 if test.value else 2], binding)
            return where(test, self.ground(rest[1], binding), self.ground(rest[2], binding))
        if head == "func":
            name, args = rest
            if len(args) != 1 + (name in BINARY):
                raise InputError(f"{name} takes {1 + (name in BINARY)} arguments, not {len(args)}.")
            values = [self.ground(arg, binding) for arg in args]
            if name in ("div", "mod", "fmod") and values[1].kind is float and not self._noted:
                self._noted = True
                self.domain.note(
                    f"{name} is computed from floor(x / y). Where x is a multiple of a y that is "
                    "not whole, pyRDDLGym may give another value, which the bounds do not cover."
                )
            if name == "fmod" and self.syntax.is_partial(node):
                return self.infinities.remainder(*values)
            if name == "sgn" and self.syntax.is_partial(node):
                return self.infinities.sign(values[0], UNARY[name](*values))
            return BINARY[name](*values) if name in BINARY else UNARY[name](*values)
        if head == "switch":
            return self._switch(rest[0], rest[1:], binding)
        if head == "randomvar":
            return self.infinities.as_it_is(self._draws.scalar(node, rest[0], rest[1], binding))
        if head == "randomvector":
            return self._draws.vector(node, rest[0], *rest[1], binding)  # type: ignore[call-arg]
        if head == "pyfunc":
            raise InputError(
                f"{rest[0]} cannot be bounded soundly, so it is not supported. Write it with "
                "scalar functions and draws."
            )
        if head in ("det", "inverse", "pinverse", "cholesky"):
            return self._matrix(node, head, rest, binding)
        if head not in AGGREGATIONS and head not in ORDERED:
            raise error_at(head, unknown("aggregation", head, [*ORDERED, *AGGREGATIONS]))
        if head.startswith("arg") and len(rest) != 2:
            raise InputError(f"{head} takes one variable.")
        values = []
        for inner in self.bindings(bound_variables(node), binding):
            values.append(self.ground(rest[-1], inner))
            if (
                head in ("forall", "exists")
                and values[-1].op == "const"
                and bool(values[-1].value) == (head == "exists")
            ):
                break
        if head not in ORDERED:
            return AGGREGATIONS[head](values)
        scope = tuple((variable, len(self.along(variable, binding))) for variable in binding)
        multiply = self.infinities.product if self.syntax.is_partial(node) else operator.mul
        return self.summation.reduce(node, head, scope, values, multiply)

    def _operator(self, head: str, left: Any, right: Any, binding: Binding) -> Expr:
        if head in ("==", "~="):
            self._expect_type(right, binding, self._type(left, binding))
        if head == "*" and (self.syntax.is_partial(left) or self.syntax.is_partial(right)):
            return self._product(left, right, binding)
        first = self.ground(left, binding)
        if head in _SETTLED and first.op == "const" and first.value == _SETTLED[head][0]:
            return as_expr(_SETTLED[head][1])
        return OPERATORS[head](first, self.ground(right, binding))

    def _product(self, left: Any, right: Any, binding: Binding) -> Expr:
        """pyRDDLGym skips the second factor if the first is zero for all objects in scope."""
        a = self.ground(left, binding)
        if a.op == "const" and not a.value and self.syntax.free_variables(right) is None:
            return as_expr(0)  # its draws are not made
        b = self.ground(right, binding)
        first, _ = factors(left, right)
        own, other = (a, b) if first is left else (b, a)
        if self.infinities.is_total(other):
            return self.infinities.product(a, b)
        free = self.syntax.free_variables(first)
        if free is None and binding:
            self.domain.note(
                "A product of a draw and a value that may not be finite is undefined where that is "
                "not. pyRDDLGym gives 0 if all objects draw 0, which the bounds do not cover."
            )
            return self.infinities.product(a, b)
        if not free:
            skips = self.infinities.follow(own == 0)
        elif (skips := self._cache.get((id(first), "zero"))) is None:  # type: ignore[assignment]
            variables = [(variable, self.type_of[binding[variable]]) for variable in free]
            values = [self.ground(first, each) for each in self.bindings(variables, {})]
            skips = all_of(self.infinities.follow(value == 0) for value in values)
            self._cache[id(first), "zero"] = skips
        return where(
            skips, 0, a * b if not free and own.kind is bool else self.infinities.product(a, b)
        )

    def bindings(self, variables: Sequence[tuple[str, str]], binding: Binding) -> Iterator[Binding]:
        for variable, kind in variables:
            if kind not in self.objects:
                raise error_at(kind, unknown("type", kind, self.objects))
            if variable in binding:
                raise error_at(variable, f"{variable} is already in use here. Rename it.")
        names = [variable for variable, _ in variables]
        for chosen in itertools.product(*(self.objects[kind] for _, kind in variables)):
            yield {**binding, **dict(zip(names, chosen, strict=True))}

    def _object(self, word: str, binding: Binding) -> str | None:
        """The object that a word stands for, or None if it is a fluent."""
        if word in binding:
            return binding[word]
        if word.removesuffix("'") in self.lifted.fluents:
            return None
        if word.removeprefix("@") in self.type_of:
            return word.removeprefix("@")
        known = {"?": binding, "@": [f"@{name}" for name in self.type_of]}.get(
            word[0], [*self.lifted.fluents, *self.type_of]
        )
        raise error_at(word, unknown("name", word, known))

    def _type(self, node: Any, binding: Binding) -> str | None:
        """The type of an object-valued expression; None for a number."""
        while not isinstance(node._expr, tuple):
            node = node._expr
        head, rest = node._expr
        if head == "pvar_expr":
            named = self._object(rest[0], binding)
            kind: str = (
                self.type_of[named]
                if named
                else self.lifted.fluents[rest[0].removesuffix("'")].range
            )
            return None if kind in KINDS else kind
        if head in ("argmax", "argmin") or (head == "randomvar" and rest[0].endswith("(p)")):
            return bound_variables(node)[0][1]
        if head == "randomvar" and rest[0].endswith("Discrete"):
            return str(rest[1][0][1])
        if head in ("if", "switch") or (head == "randomvar" and rest[0] == "KronDelta"):
            return self._type(list(children(node))[-1], binding)
        return None

    def _expect_type(self, node: Any, binding: Binding, wanted: str | None) -> None:
        found = self._type(node, binding)
        if found != wanted:
            was, needed = (f"a {kind}" if kind else "a number" for kind in (found, wanted))
            raise error_at(first_word(node), f"this is {was}, where {needed} is needed.")

    def reference(self, name: str, terms: Sequence[Any], binding: Binding) -> Expr:
        named = self._object(name, binding)
        if named is not None and not terms:
            return as_expr(self.index_of[named])
        declared = self.lifted.fluents.get(name.removesuffix("'"))
        if declared is None or (name.endswith("'") and declared.fluent_type != "state-fluent"):
            raise error_at(name, unknown("fluent", name, self.lifted.fluents))
        kinds = declared.param_types or ()
        if len(terms) != len(kinds):
            raise error_at(
                name, f"{name} takes {len(kinds)} objects ({', '.join(kinds)}), not {len(terms)}."
            )
        chosen: list[str | Expr] = []
        for term, kind in zip(terms, kinds, strict=True):
            if isinstance(term, str):
                each = self._object(term, binding)
                if each is None or self.type_of[each] != kind:
                    raise error_at(term, f"{name} needs a {kind} here, and {term} is not one.")
                chosen.append(each)
            else:
                self._expect_type(term, binding, kind)
                index = self.ground(term, binding)
                chosen.append(
                    self.objects[kind][int(index.value)] if index.op == "const" else index
                )
        return self._look_up(name, kinds, chosen)

    def _look_up(self, name: str, kinds: Sequence[str], chosen: Sequence[str | Expr]) -> Expr:
        """A fluent whose objects may themselves depend on the state."""
        for place, index in enumerate(chosen):
            if isinstance(index, Expr):
                options = [
                    self._look_up(name, kinds, [*chosen[:place], each, *chosen[place + 1 :]])
                    for each in self.objects[kinds[place]]
                ]
                return _pick(index, options)
        return self.fluent(name, tuple(chosen), name)  # type: ignore[arg-type]

    def _switch(self, subject: Any, cases: Sequence[Any], binding: Binding) -> Expr:
        kind = self._type(subject, binding)
        if kind is None:
            raise InputError("switch needs an enum or an object.")
        bodies = {}
        for label, case in cases:
            key = (
                "default"
                if label == "default"
                else case[0].removeprefix("@")
                if isinstance(case[0], str)
                else case[0].args[0]
            )
            if key in bodies or (label != "default" and key not in self.objects[kind]):
                raise InputError(f"the case {key} is repeated, or is not a {kind}.")
            bodies[key] = case if label == "default" else case[1]
        missing = [each for each in self.objects[kind] if each not in bodies]
        if missing and "default" not in bodies:
            raise InputError(
                f"this switch has no case for {', '.join(missing)}. Add one, or a default."
            )
        keys = [each if each in bodies else "default" for each in self.objects[kind]]
        index = self.ground(subject, binding)
        if index.op == "const":
            return self.ground(bodies[keys[int(index.value)]], binding)
        values = {key: self.ground(bodies[key], binding) for key in dict.fromkeys(keys)}
        return _pick(index, [values[key] for key in keys])

    def along(self, variable: str, binding: Binding) -> list[str]:
        return self.objects[self.type_of[self._object(variable, binding) or ""]]

    def _matrix(self, node: Any, name: str, rest: Any, binding: Binding) -> Expr:
        if self.syntax.free_variables(rest[-1]) is None:
            raise InputError(
                f"the matrix of {name} cannot hold draws or matrices. Put them in an interm-fluent."
            )
        if name == "det":
            (row, rows), (column, columns) = (
                (variable, self.objects.get(kind, [])) for variable, kind in bound_variables(node)
            )
        else:
            (row, rows), (column, columns) = (
                (variable, self.along(variable, binding)) for variable in rest[0]
            )
        key = (
            id(node),
            *(each for variable, each in binding.items() if variable not in (row, column)),
            None,
        )
        if key not in self._cache:
            matrix = [
                [self.ground(rest[-1], {**binding, row: a, column: b}) for b in columns]
                for a in rows
            ]
            self._cache[key] = matrix_function(name, matrix, self.domain.note)
        i, j = (
            (0, 0)
            if name == "det"
            else (self.index_of[binding[row]], self.index_of[binding[column]])
        )
        return self._cache[key][i][j]  # type: ignore[no-any-return]


def _pick(index: Expr, options: Sequence[Expr]) -> Expr:
    value = options[-1]
    for place in reversed(range(len(options) - 1)):
        if options[place] is not options[place + 1]:
            value = where(index <= place, options[place], value)
    return value
