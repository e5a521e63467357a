"""C99, with no allocation and nothing beyond math.h."""

import re
import textwrap
from collections.abc import Sequence

from cgpo_framework import Expr, Result
from cgpo_framework.plugin import Binding, Piece, Variable, as_expr
from cgpo_plugins.export.common import (
    CodePrinter,
    by_time,
    comment,
    identifiers,
    kept_states,
    states_read,
    written_out,
)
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
_CONTROLLER = """\
/* The whole controller. Call cgpo_reset before an episode, and cgpo_step once a step with the
 * readings. It keeps the rest itself. A step that gives no decision leaves it as it was. */
typedef struct {
    cgpo_state state;
    cgpo_action action;
    int has_stepped;
} cgpo_controller;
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


def _marker(action: Variable) -> str:
    """A value that no decision has."""
    return (
        "-1" if action.values else {float: "NAN", int: "CGPO_NO_INTEGER", bool: "-1"}[action.kind]
    )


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
        lines.append(f"        action->{fields[each.name]} = {_marker(each)};")
    return [*lines, "        return;", "    }"]


def to_c(result: Result) -> str:
    result = written_out(result)
    problem = result.problem
    fields = identifiers(
        (each.name for each in (*problem.readable, *problem.actions)), _KEYWORDS.fullmatch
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
    controller = _controller(result, fields, code)
    given = [each for each in problem.readable if each.name not in problem.series]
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
            *controller,
        ]
    )


def _controller(result: Result, fields: dict[str, str], tables: _C) -> list[str]:
    """`cgpo_reset` and `cgpo_step`."""
    problem, own = result.problem, result.policy.controller
    updates, has_value, values = kept_states(result)
    parts, (has_value, *values) = with_temporaries([has_value, *values])

    def read(holder: str, each: Variable) -> str:
        field = f"{holder}{fields[each.name]}"
        return f"({field} != 0)" if each.kind is bool else f"(double){field}"

    names = {each.name: read("controller->state.", each) for each in problem.readable}
    names |= {each.name: read("controller->action.", each) for each in problem.actions}
    names |= {name.name: read("readings->", each) for name, each in own.fresh.items()}
    code = _C(
        [*problem.readable, *problem.actions, *own.fresh, *parts],
        names | {x.name: x.name for x in parts},
    )
    code.tables = tables.tables
    moves = [
        f"    const {'int' if x.kind is bool else 'double'} {x.name} = {code(new)};"
        for x, new in parts.items()
    ]
    if has_value is not as_expr(True):
        moves += _refusal(problem.actions, fields, [code.wrap(code.piece(has_value), Binding.AND)])
    moves += [
        f"    state.{fields[each.name]} = ({_TYPES[each.kind]})({code(value)});"
        for each, value in zip(updates, values, strict=True)
    ]
    finite = [f"isfinite(readings->{fields[x.name]})" for x in own.readings if x.kind is float]
    first = problem.actions[0]
    marked = f"action->{fields[first.name]}"
    has_failed = f"isnan({marked})" if first.kind is float else f"{marked} == {_marker(first)}"
    return [
        *_struct("cgpo_readings", own.readings, fields),
        _CONTROLLER,
        "void cgpo_reset(cgpo_controller *controller)",
        "{",
        "    static const cgpo_controller blank;",
        "    *controller = blank;",
        *(
            f"    controller->state.{fields[x.name]} = ({_TYPES[x.kind]}){x.low!r};"
            for x in updates
        ),
        "}",
        "",
        "void cgpo_step(cgpo_controller *controller, const cgpo_readings *readings,",
        "               cgpo_action *action)",
        "{",
        "    cgpo_state state = controller->state;",
        *["    (void)readings;"] * (not own.readings),
        *(_refusal(problem.actions, fields, finite) if finite else ()),
        *["    if (controller->has_stepped) {", *(f"    {x}" for x in moves), "    }"]
        * bool(moves),
        *(f"    state.{fields[x.name]} = readings->{fields[x.name]};" for x in own.readings),
        "    cgpo_policy(&state, action);",
        f"    if ({has_failed}) {{",
        "        return;",
        "    }",
        "    controller->state = state;",
        "    controller->action = *action;",
        "    controller->has_stepped = 1;",
        "}",
        "",
    ]
