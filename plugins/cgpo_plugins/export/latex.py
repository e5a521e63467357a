"""LaTeX `cases`, for a document that loads amsmath."""

from collections.abc import Sequence

from cgpo_framework import Expr, Result, all_of
from cgpo_framework.plugin import OPERATIONS, Binding, Piece, Printer, Variable, as_expr
from cgpo_plugins.export.common import comment
from cgpo_plugins.export.temporaries import with_temporaries

_ESCAPES = str.maketrans(
    {
        **{c: f"\\{c}" for c in "#$%&_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
_BRACKETS = {
    "abs": (r"\lvert", r"\rvert"),
    "floor": (r"\lfloor", r"\rfloor"),
    "ceil": (r"\lceil", r"\rceil"),
}


class _Latex(Printer):
    words = {
        "and": r"\land",
        "or": r"\lor",
        "not": r"\lnot ",
        "times": r" \cdot ",
        "true": r"\text{true}",
        "false": r"\text{false}",
    }
    signs = {"<": "<", "<=": r"\le", ">": ">", ">=": r"\ge", "==": "=", "!=": r"\ne"}

    def name(self, variable: Variable) -> str:
        return rf"\textit{{{variable.label.translate(_ESCAPES)}}}"

    def number(self, value: float) -> str:
        digits, _, exponent = super().number(value).partition("e")
        return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits

    def enum_value(self, name: str) -> str:
        return rf"\text{{{name.translate(_ESCAPES)}}}"

    def call(self, op: str, args: Sequence[Piece]) -> Piece:
        inner = ", ".join(text for text, _ in args)
        if op in _BRACKETS:
            return rf"\left{_BRACKETS[op][0]} {inner} \right{_BRACKETS[op][1]}", Binding.ATOM
        return rf"\operatorname{{{op.translate(_ESCAPES)}}}({inner})", Binding.ATOM

    def table(self, node: Expr) -> Piece:
        entries = ", ".join(self(as_expr(each)) for each in OPERATIONS[node.op].table)
        return f"({entries})_{{{self(node.args[0])}}}", Binding.ATOM

    def case(self, test: Piece, yes: Piece, no: Piece) -> Piece:
        return (
            rf"{self.wrap(yes, Binding.OR)} \text{{ if }} {test[0]} \text{{ else }} {no[0]}",
            Binding.CASE,
        )

    def power(self, base: Expr, exponent: Expr) -> Piece:
        return f"{self.wrap(self.piece(base), Binding.ATOM)}^{{{self(exponent)}}}", Binding.POWER

    def divide(self, top: Piece, bottom: Piece) -> Piece:
        return rf"\frac{{{top[0]}}}{{{bottom[0]}}}", Binding.POWER


def to_latex(result: Result) -> str:
    problem = result.problem
    each_cases = [
        [(all_of(tests), value) for tests, value in result.policy.cases(index)]
        for index in range(len(problem.actions))
    ]
    roots = [node for cases in each_cases for case in cases for node in case]
    parts, shortened = with_temporaries(roots)
    short = dict(zip(roots, shortened, strict=True))
    text = _Latex([*problem.readable, *parts])
    equations = [f"  {text.name(part)} &= {text(value)}" for part, value in parts.items()]
    for action, cases in zip(problem.actions, each_cases, strict=True):
        lines = [
            f"    {text(short[value], action)} & "
            + (
                rf"\text{{{'else if' if place else 'if'} }} {text(short[test])}"
                if place < len(cases) - 1
                else r"\text{otherwise}"
            )
            for place, (test, value) in enumerate(cases)
        ]
        block = "\\begin{cases}\n" + " \\\\\n".join(lines) + "\n  \\end{cases}"
        only = text(short[cases[0][1]], action)
        equations.append(f"  {text.name(action)} &= {block if len(cases) > 1 else only}")
    # TeX reads ^^M as a line end even in a comment.
    lines = [line.replace("^", "^ ") if "^^" in line else line for line in comment(result, "%")]
    return "\n".join([*lines, r"\begin{align*}", " \\\\\n".join(equations), r"\end{align*}", ""])
