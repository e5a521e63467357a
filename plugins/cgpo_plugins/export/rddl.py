"""An RDDL `policy` block."""

import re
from collections.abc import Sequence
from decimal import Decimal

from cgpo_framework import Expr, Result
from cgpo_framework.plugin import Binding, Piece, Printer, Variable
from cgpo_plugins.export.common import comment, identifiers

_KEYWORDS = re.compile(
    "domain|instance|horizon|discount|objects?|init-state|requirements|termination|types|bool|int|real|"
    "(?:neg|pos)-inf|pvariables|non-fluents?|\\w+-fluent|level|default|terminal|c[pd]fs|policy|reward|forall|"
    "exists|argm(?:ax|in)|true|false|if|then|else|switch|case|otherwise|det|p?inverse|cholesky|row|col|"
    "state-invariants|action-preconditions|state-action-constraints|max-nondef-actions|terminate-when|"
    "(?:Kron|Dirac)Delta|Uniform|Bernoulli|(?:Unnorm)?Discrete|(?:Multivariate)?(?:Normal|Student)|Poisson|"
    "Exponential|Weibull|Gamma|(?:Negative)?Binomial|Beta|Geometric|Pareto|Gumbel|Laplace|Cauchy|Gompertz|"
    "ChiSquare|Kumaraswamy|Dirichlet|Multinomial"
)


class _Rddl(Printer):
    words = {"and": "^", "or": "|", "not": "~", "times": " * ", "true": "true", "false": "false"}
    signs = {**Printer.signs, "!=": "~="}
    chains = False

    def __init__(self, variables: Sequence[Variable]) -> None:
        super().__init__(variables)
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
        return self.fluents[variable.group or variable.name] + f"({objects})" * bool(objects)

    def number(self, value: float) -> str:
        text = format(Decimal(super().number(value)), "f")  # RDDL has no exponents
        return f"{text}.0" if value >= 1e15 and "." not in text else text

    def enum_value(self, name: str) -> str:
        return f"@{self.literals[name]}"

    def call(self, op: str, args: Sequence[Piece]) -> Piece:
        return f"{'ln' if op == 'log' else op}[{', '.join(text for text, _ in args)}]", Binding.ATOM

    def case(self, test: Piece, yes: Piece, no: Piece) -> Piece:
        return f"(if ({test[0]}) then {yes[0]} else {no[0]})", Binding.ATOM

    def power(self, base: Expr, exponent: Expr) -> Piece:
        return self.call("pow", [self.piece(base), self.piece(exponent)])


def to_rddl(result: Result) -> str:
    problem, policy = result.problem, result.policy
    code = _Rddl([*problem.states, *problem.actions])
    groups: dict[str, list[tuple[Variable, str]]] = {}
    for action, rule, output in zip(
        problem.actions, policy.expressions, policy.outputs, strict=True
    ):
        groups.setdefault(action.group or action.name, []).append(
            (action, code(rule if action.values else output, action))
        )
    cpfs = []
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
    name = identifiers([problem.name], _KEYWORDS.fullmatch, "_-")[problem.name]
    block = [
        f"policy {name}_policy {{",
        f"    domain = {name};",
        "    pvariables {};",
        "    cpfs {",
        *cpfs,
        "    };",
        "}",
        "",
    ]
    return "\n".join([*comment(result, "//"), *block])
