"""An RDDL `policy` block."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal

import attrs

from cgpo_framework import Expr, Result, clip, where
from cgpo_framework.plugin import (
    OPERATIONS,
    Binding,
    Piece,
    Printer,
    Variable,
    as_cases,
    as_expr,
    enclose,
    substitute,
    table_of,
    walk,
)
from cgpo_plugins.export.common import (
    by_time,
    comment,
    identifiers,
    outputs,
    states_read,
    written_out,
)
from cgpo_plugins.export.temporaries import with_temporaries

_KEYWORDS = re.compile(
    "domain|instance|horizon|discount|objects?|init-state|requirements|termination|types|bool|int|real|"
    "(?:neg|pos)-inf|pvariables|non-fluents?|\\w+-fluent|level|default|terminal|c[pd]fs|policy|reward|forall|"
    "exists|argm(?:ax|in)|true|false|if|then|else|switch|case|otherwise|det|p?inverse|cholesky|row|col|"
    "state-invariants|action-preconditions|state-action-constraints|max-nondef-actions|terminate-when|"
    "(?:Kron|Dirac)Delta|Uniform|Bernoulli|(?:Unnorm)?Discrete|(?:Multivariate)?(?:Normal|Student)|Poisson|"
    "Exponential|Weibull|Gamma|(?:Negative)?Binomial|Beta|Geometric|Pareto|Gumbel|Laplace|Cauchy|Gompertz|"
    "ChiSquare|Kumaraswamy|Dirichlet|Multinomial"
)

#: Up to here a double holds every integer; from half of it on, it holds nothing else.
_EXACT = 2.0**53
#: pyRDDLGym's integers wrap around at twice this.
_SAFE = 2.0**62
#: The domain may have a non-fluent or an intermediate one that is named t.
_CLOCK = Variable("state", "cgpo-step", int, 0.0, 0.0)
_PART, _LAST = "cgpo-part-", "cgpo-last-"
_TYPES = {float: "real", int: "int", bool: "bool"}
_ROUNDING = ("floor", "ceil", "round")


def _overflows(roots: Sequence[Expr]) -> bool:
    """Whether pyRDDLGym, which computes with integers where it can, could run out of them."""
    nodes = walk(roots)
    limits = {bool: 1.0, int: _EXACT, float: math.inf}
    box = {node: (-limits[node.kind], limits[node.kind]) for node in nodes if node.op == "var"}
    spans = enclose(nodes, box)
    return any(
        node.op == "pow" or (node.kind is int and max(map(abs, spans[node])) > _SAFE)
        for node in nodes
    )


class _Rddl(Printer):
    """With `in_reals`, no number is left an integer."""

    words = {"and": "^", "or": "|", "not": "~", "times": " * ", "true": "true", "false": "false"}
    signs = {**Printer.signs, "!=": "~="}
    chains = False

    def __init__(self, variables: Sequence[Variable], in_reals: bool = False) -> None:
        super().__init__(variables)
        self.in_reals = in_reals
        self.fluents = identifiers(
            (each.group or each.name for each in variables), _KEYWORDS.fullmatch, "_-"
        )
        literals = [text for each in variables for text in (*each.objects, *each.values)]
        safe = identifiers(literals, lambda text: False, "_-")
        self.literals = {
            text: text if re.fullmatch(r"\d[\w-]*", text, re.ASCII) else safe[text]
            for text in literals
        }

    def name(self, variable: Variable) -> str:
        objects = ", ".join(map(self.enum_value, variable.objects))
        text = self.fluents[variable.group or variable.name] + f"({objects})" * bool(objects)
        is_integer = variable.kind is int and not variable.values
        return f"(1.0 * {text})" if self.in_reals and is_integer else text

    def number(self, value: float) -> str:
        text = format(Decimal(super().number(value)), "f")  # RDDL has no exponents
        return f"{text}.0" if (self.in_reals or value >= 1e15) and "." not in text else text

    def enum_value(self, name: str) -> str:
        return f"@{self.literals[name]}"

    def call(self, op: str, args: Sequence[Piece]) -> Piece:
        text = f"{'ln' if op == 'log' else op}[{', '.join(text for text, _ in args)}]"
        if self.in_reals and op in _ROUNDING:
            has_fraction = f"abs[{args[0][0]}] < {self.number(_EXACT)}", Binding.COMPARE
            return self.case(has_fraction, (f"1.0 * {text}", Binding.PRODUCT), args[0])
        return text, Binding.ATOM

    def case(self, test: Piece, yes: Piece, no: Piece) -> Piece:
        return f"(if ({test[0]}) then {yes[0]} else {no[0]})", Binding.ATOM

    def power(self, base: Expr, exponent: Expr) -> Piece:
        """Small powers are products, as in the simulator."""
        factor = self.wrap(self.piece(base), Binding.ATOM)
        if exponent.op == "const" and exponent.value in range(2, 17):
            return " * ".join([factor] * int(exponent.value)), Binding.PRODUCT
        return self.call("pow", [self.piece(base), self.piece(exponent)])


def _by_value(number: Expr, count: int) -> Expr:
    """A number below `count` as cases, which name an enum's values where they test or give it."""
    found = as_expr(count - 1)
    for place in reversed(range(count - 1)):
        found = where(number == place, place, found)
    return found


def _enum_rule(rule: Expr, count: int) -> Expr:
    if rule.op == "where":
        return where(rule.args[0], *(_enum_rule(arg, count) for arg in rule.args[1:]))
    return _by_value(round(clip(rule, 0, count - 1)), count)


def _without_tables(roots: Sequence[Expr]) -> list[Expr]:
    """RDDL has none, so each becomes tests on its position. An inner one goes first."""
    while tables := [node for node in walk(roots) if table_of(node) is not None]:
        last = len(OPERATIONS[tables[0].op].table) - 1
        roots = substitute(roots, {tables[0]: as_cases(tables[0], 0, last)})
    return list(roots)


def _last_actions(result: Result) -> dict[Variable, tuple[Variable, Variable]]:
    """For each last action that a POMDP's rules read: the block's own state, and the action."""
    actions = {each.expr: each for each in result.problem.actions if result.problem.hidden}
    kept = [
        (x, actions[new]) for x, new in result.policy.controller.updates.items() if new in actions
    ]
    return {
        state: (Variable("state", f"{_LAST}{number}", state.kind, state.low, state.high), action)
        for number, (state, action) in enumerate(kept, 1)
    }


def _texts(result: Result, variables: Sequence[Variable]) -> tuple[dict[Variable, str], list[str]]:
    """Each temporary's value, and each action's in the type that pyRDDLGym expects for it."""
    problem, texts = result.problem, []
    named = {s.expr: _by_value(s.expr, len(s.values)) for s in problem.readable if s.values}
    clock = {s.expr: _CLOCK.expr for s in problem.readable if s.name == problem.clock}
    named |= {state.expr: own.expr for state, (own, _) in _last_actions(result).items()}
    rules, values = (
        substitute(_without_tables(by_time(result, each)), named | clock)
        for each in (result.policy.expressions, outputs(result))
    )
    values = [
        rule if action.values else value
        for action, rule, value in zip(problem.actions, rules, values, strict=True)
    ]
    parts, shortened = with_temporaries(values, _PART)
    all_in_reals = bool(parts) and _overflows(values)
    printers = {in_reals: _Rddl([*variables, *parts], in_reals) for in_reals in (False, True)}
    for action, value in zip(problem.actions, shortened, strict=True):
        value = _enum_rule(value, len(action.values)) if action.values else value
        in_reals = all_in_reals or _overflows([value])
        text = printers[in_reals](value, action)
        needs_rounding = in_reals and action.kind is int and not action.values
        texts.append(f"round[{text}]" if needs_rounding else text)
    derived = {}
    for part, value in parts.items():
        kind = float if all_in_reals and part.kind is int else part.kind
        derived[attrs.evolve(part, kind=kind)] = printers[all_in_reals](value)
    return derived, texts


def to_rddl(result: Result) -> str:
    result = written_out(result)
    problem = result.problem
    kept = list(_last_actions(result).values())
    variables = [*problem.readable, *problem.actions, _CLOCK, *(own for own, _ in kept)]
    code = _Rddl(variables)
    groups: dict[str, list[tuple[Variable, str]]] = {}
    parts, texts = _texts(result, variables)
    for action, text in zip(problem.actions, texts, strict=True):
        groups.setdefault(action.group or action.name, []).append((action, text))
    cpfs = [f"        {part.name} = {text};" for part, text in parts.items()]
    for group, members in groups.items():
        free = [f"?x{place + 1}" for place in range(len(members[0][0].objects))]
        lines = []
        for action, text in members[:-1]:
            pairs = zip(free, map(code.enum_value, action.objects), strict=True)
            lines.append(f"if ({' ^ '.join(map(' == '.join, pairs))}) then {text}")
        head = code.fluents[group] + f"({', '.join(free)})" * bool(free)
        cpfs.append(
            f"        {head} = " + "\n            else ".join([*lines, members[-1][1]]) + ";"
        )
    declared = [f"{part.name} : {{ derived-fluent, {_TYPES[part.kind]} }};" for part in parts]
    for each in states_read(result, by_time(result, result.policy.outputs)):
        if each.name == problem.clock:  # the block counts the steps itself
            declared.append(f"{_CLOCK.name} : {{ state-fluent, int, default = 0 }};")
            cpfs.append(f"        {_CLOCK.name}' = {_CLOCK.name} + 1;")
    for own, action in kept:
        start = code(as_expr(bool(own.low) if own.kind is bool else own.low))
        declared.append(f"{own.name} : {{ state-fluent, {_TYPES[own.kind]}, default = {start} }};")
        value = _by_value(action.expr, len(action.values)) if action.values else action.expr
        cpfs.append(f"        {own.name}' = {code(value)};")
    name = identifiers([problem.name], _KEYWORDS.fullmatch, "_-")[problem.name]
    block = [
        f"policy {name}_policy {{",
        f"    domain = {name};",
        "    pvariables {"
        + "".join(f"\n        {x}" for x in declared)
        + "\n    " * bool(declared)
        + "};",
        "    cpfs {",
        *cpfs,
        "    };",
        "}",
        "",
    ]
    return "\n".join([*comment(result, "//"), *block])
