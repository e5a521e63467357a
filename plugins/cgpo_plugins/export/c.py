"""C99, with no allocation and nothing beyond math.h."""

import re
import textwrap
from collections.abc import Sequence

from cgpo_framework import Expr, Result
from cgpo_framework.plugin import Binding, Piece, Variable, as_expr
from cgpo_plugins.export.common import CodePrinter, by_time, comment, identifiers, states_read
from cgpo_plugins.export.temporaries import with_temporaries

_KEYWORDS = re.compile(
    "alignas|alignof|asm|auto|bool|break|case|char|const|constexpr|continue|default|do|double|else|enum|errno|"
    "extern|false|float|for|goto|i386|if|inline|int|linux|long|math_errhandling|nullptr|register|restrict|return|"
    "short|signed|sizeof|static|static_assert|stderr|stdin|stdout|struct|switch|thread_local|true|typedef|typeof|"
    "union|unix|unsigned|void|volatile|while|(?:M|FP|HUGE|MATH)_\\w+|"
    "[A-Z]{3,}\\w*"  # the last two may be macros
)
_TYPES = {float: "double", int: "long", bool: "int"}
_NO_FUSING = """/* A fused multiply-add rounds differently, and could cross a threshold. */
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("fp-contract=off")
#else
#pragma STDC FP_CONTRACT OFF
#endif
"""


_NO_DECISION = """\
/* If a state that is read is NaN or infinite, or the rules have no value in this state, there
 * is no decision. Every real action is then NaN, every integer is CGPO_NO_INTEGER, and every
 * Boolean or enum is -1. Test any one of them before you act. -ffast-math may remove the check. */
#define CGPO_NO_INTEGER (-(long)(~0UL >> 1) - 1)
"""


class _C(CodePrinter):
    words = {"and": "&&", "or": "||", "not": "!", "times": "*", "true": "1", "false": "0"}
    chains = False

    def number(self, value: float) -> str:
        return repr(value)

    def wrap(self, piece: Piece, strength: int) -> str:
        """Compilers warn about && inside || without brackets."""
        return (
            f"({piece[0]})"
            if (piece[1], strength) == (Binding.AND, Binding.OR)
            else super().wrap(piece, strength)
        )

    def call(self, op: str, args: Sequence[Piece]) -> Piece:
        name = {"min": "fmin", "max": "fmax", "abs": "fabs", "round": "rint"}.get(op, op)
        return super().call(name, args)

    def case(self, test: Piece, yes: Piece, no: Piece) -> Piece:
        return (
            f"{self.wrap(test, Binding.OR)} ? {self.wrap(yes, Binding.OR)} : {no[0]}",
            Binding.CASE,
        )

    def table(self, node: Expr) -> Piece:
        name, last = self.table_name(node)
        return f"CGPO_{name}[(long)fmin(fmax({self(node.args[0])}, 0.0), {last}.0)]", Binding.ATOM

    def divide(self, top: Piece, bottom: Piece) -> Piece:
        return super().divide((f"(double){self.wrap(top, Binding.ATOM)}", Binding.SIGN), bottom)


def _inert(text: str) -> str:
    """Text that cannot end a comment, start one, or splice the next line on."""
    text = "".join(c if c.isprintable() else " " for c in text).replace("\\", "\\ .")
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def _struct(name: str, variables: Sequence[Variable], fields: dict[str, str]) -> list[str]:
    lines = ["typedef struct {"]
    for each in variables:
        notes = [each.label] * (fields[each.name] != each.label) + [
            f"{i}: {value}" for i, value in enumerate(each.values)
        ]
        lines.append(
            f"    {_TYPES[each.kind]} {fields[each.name]};"
            + f" /* {_inert(', '.join(notes))} */" * bool(notes)
        )
    return [*lines, *["    char unused;"] * (not variables), f"}} {name};", ""]


def _refusal(
    actions: Sequence[Variable], fields: dict[str, str], tests: Sequence[str]
) -> list[str]:
    """Unless all tests hold, give each action a value that no decision has."""
    lines = textwrap.wrap(
        f"if (!({' && '.join(tests)})) {{",
        96,
        initial_indent=" " * 4,
        subsequent_indent=" " * 10,
        break_long_words=False,
        break_on_hyphens=False,
    )
    for each in actions:
        marker = {float: "NAN", int: "CGPO_NO_INTEGER", bool: "-1"}[each.kind]
        lines.append(f"        action->{fields[each.name]} = {'-1' if each.values else marker};")
    return [*lines, "        return;", "    }"]


def to_c(result: Result) -> str:
    problem = result.problem
    fields = identifiers(
        (each.name for each in (*problem.states, *problem.actions)), _KEYWORDS.fullmatch
    )
    has_value, *values = by_time(result, [result.policy.has_value, *result.policy.outputs])
    states = states_read(result, [has_value, *values])
    parts, (has_value, *values) = with_temporaries([has_value, *values])
    names = {state.name: f"s_{fields[state.name]}" for state in states}
    code = _C([*states, *parts], names | {part.name: part.name for part in parts})
    body = [
        f"    const int s_{name} = state->{name} != 0;"
        if state.kind is bool
        else f"    const double s_{name} = (double)state->{name};"
        for state in states
        for name in [fields[state.name]]
    ] or ["    (void)state;"]
    body += [
        f"    const {'int' if part.kind is bool else 'double'} {part.name} = {code(value)};"
        for part, value in parts.items()
    ]
    tests = [f"isfinite(s_{fields[state.name]})" for state in states if state.kind is float]
    if has_value is not as_expr(True):
        tests.append(code.wrap(code.piece(has_value), Binding.AND))
    body += _refusal(problem.actions, fields, tests) if tests else []
    for action, output in zip(problem.actions, values, strict=True):
        body.append(f"    action->{fields[action.name]} = ({_TYPES[action.kind]})({code(output)});")
    given = [each for each in problem.states if each.name not in problem.series]
    return "\n".join(
        [
            "/*",
            *map(_inert, comment(result, " *")),
            " */",
            "#include <math.h>",
            "",
            _NO_FUSING,
            *_struct("cgpo_state", given, fields),
            *_struct("cgpo_action", problem.actions, fields),
            *(
                f"static const double CGPO_{name}[] = {{\n{lines}\n}};\n"
                for name, lines in code.tables.values()
            ),
            _NO_DECISION,
            "void cgpo_policy(const cgpo_state *state, cgpo_action *action)",
            "{",
            *body,
            "}",
            "",
        ]
    )
