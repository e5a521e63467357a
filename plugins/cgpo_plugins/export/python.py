"""A Python module that needs only the standard library."""

import builtins
import keyword
from collections.abc import Sequence

from cgpo_framework import Expr, Result
from cgpo_framework.plugin import Binding, Piece, as_expr
from cgpo_plugins.export.common import CodePrinter, comment, identifiers, outputs, states_read
from cgpo_plugins.export.temporaries import with_temporaries

#: A longer list of names gets a line for each.
_LONGEST_LIST = 80
_OURS = {"math", "operator", "state", "policy"}
_GUARD = '''def _ieee(function, *arguments):
    """Give infinity or NaN, as the certified arithmetic does, where Python would raise."""
    try:
        return float(function(*arguments))
    except OverflowError:
        keeps_sign = len(arguments) == 1 or arguments[1] % 2 == 1
        return math.copysign(math.inf, arguments[0]) if keeps_sign else math.inf
    except (ValueError, ZeroDivisionError):
        return math.nan
'''


_CHECK = """    for _name in {names}:
        if not math.isfinite(float(state.get(_name, 0))):
            raise ValueError(f"{{_name}} needs a finite number, not {{state[_name]!r}}.")"""
_NO_VALUE = """    if not ({test}):
        raise ValueError(f"The rules have no value in the state {{state}}.")"""


def _finite(names: Sequence[str]) -> str:
    """The lines that refuse NaN and infinity, which a test or a clip would hide."""
    listed = ", ".join(map(ascii, names))
    if len(listed) > _LONGEST_LIST:
        listed = "".join(f"\n        {name!a}," for name in names) + "\n    "
    return _CHECK.format(names=f"[{listed}]")


class _Python(CodePrinter):
    def call(self, op: str, args: Sequence[Piece]) -> Piece:
        if op in ("min", "max", "abs"):
            return super().call(op, args)
        name = op if op == "round" else f"math.{op}"
        if op in ("tanh", "atan"):  # they take any number
            return super().call(name, args)
        return super().call("_ieee", [(name, Binding.ATOM), *args])

    def table(self, node: Expr) -> Piece:
        name, last = self.table_name(node)
        # `max` keeps its first argument beside a NaN, which a case that is not taken may give.
        return f"_{name}[int(min(max(0, {self(node.args[0])}), {last}))]", Binding.ATOM

    def divide(self, top: Piece, bottom: Piece) -> Piece:
        if bottom[0].replace(".", "").isdigit() and float(bottom[0]):
            return super().divide(top, bottom)
        return super().call("_ieee", [("operator.truediv", Binding.ATOM), top, bottom])


def to_python(result: Result) -> str:
    has_value, *values = result.policy.has_value, *outputs(result)
    states, problem = states_read(result, [has_value, *values]), result.problem
    parts, (has_value, *values) = with_temporaries([has_value, *values])
    names = identifiers(
        (s.name for s in (*states, *parts)),
        lambda text: keyword.iskeyword(text) or hasattr(builtins, text) or text in _OURS,
    )
    code = _Python([*states, *parts], names)
    numbers = [s.name for s in states if not s.values]
    if problem.clock is not None and any(s.name in problem.series for s in states):
        numbers = list(dict.fromkeys([*numbers, problem.clock]))
    body = [_finite(numbers)] if numbers else []
    for state in states:
        value = f"state[{state.name!a}]"
        if state.expr in problem.series_by_time:  # a value that is given goes before the table's
            table, last = code.table_name(problem.series_by_time[state.expr])
            known = f"_{table}[int(min(max(state[{problem.clock!a}], 0), {last}))]"
            value += f" if {state.name!a} in state else {known}"
        reading = (
            f"{state.values!a}.index({value})"
            if state.values
            else f"{'bool' if state.kind is bool else 'float'}({value})"
        )
        body.append(f"    {names[state.name]} = {reading}")
    body += [f"    {names[part.name]} = {code(value)}" for part, value in parts.items()]
    if has_value is not as_expr(True):
        body.append(_NO_VALUE.format(test=code(has_value)))
    body.append("    return {")
    for action, output in zip(result.problem.actions, values, strict=True):
        is_rounded = output.op == "round" and action.kind is int
        value = (
            f"round({code(output.args[0])})"
            if is_rounded
            else f"{action.kind.__name__}({code(output)})"
        )
        body.append(
            f"        {action.name!a}: {f'{action.values!a}[{value}]' if action.values else value},"
        )
    text = "\n".join(
        [
            "def policy(state: dict) -> dict:",
            '    """The action for a state, both by name."""',
            *body,
            "    }",
            "",
        ]
    )
    guarded = "_ieee(" in text
    imports = ["import math"] * (guarded or "math." in text) + ["import operator"] * (
        "operator." in text
    )
    head = "\n".join([*comment(result, "#"), *[""] * bool(imports), *imports, ""])
    tables = [f"_{name} = (\n{lines}\n)\n" for name, lines in code.tables.values()]
    return "\n\n".join([head, *tables, *[_GUARD] * guarded, text])
