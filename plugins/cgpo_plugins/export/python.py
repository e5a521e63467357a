"""A Python module that needs only the standard library."""

import builtins
import keyword
import textwrap
from collections.abc import Sequence

from cgpo_framework import Expr, Result
from cgpo_framework.plugin import Binding, Piece, Variable, as_expr, inputs
from cgpo_plugins.export.common import (
    CodePrinter,
    comment,
    identifiers,
    kept_states,
    outputs,
    states_read,
    written_out,
)
from cgpo_plugins.export.temporaries import with_temporaries

#: A longer list of names gets a line for each.
_LONGEST_LIST = 80
_OURS = {"math", "operator", "state", "policy", "self", "last", "action", "readings", "Controller"}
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
_CONTROLLER = '''class Controller:
    """The whole controller. It needs only the readings, and keeps the rest itself."""

    def __init__(self):
        self.reset()

    def reset(self) -> None:
        """Start a new episode."""
        self._last = None

    def step(self, readings: dict) -> dict:
        """The action for this step's readings. A step that raises leaves it as it was."""
{step}
        action = policy(state)
        self._last = {{**state, **action}}
        return action
'''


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


def _identifiers(variables: Sequence[Variable]) -> dict[str, str]:
    return identifiers(
        (each.name for each in variables),
        lambda text: keyword.iskeyword(text) or hasattr(builtins, text) or text in _OURS,
    )


def _number(variable: Variable, value: str) -> str:
    """A value from a dictionary, as arithmetic takes it."""
    if variable.values:
        return f"{variable.values!a}.index({value})"
    return f"{'bool' if variable.kind is bool else 'float'}({value})"


def _controller(result: Result, tables: _Python) -> str:
    """The class with `reset` and `step`."""
    problem, own = result.problem, result.policy.controller
    updates, has_value, values = kept_states(result)
    read = set(inputs(has_value, *values))
    parts, (has_value, *values) = with_temporaries([has_value, *values])
    last = [each for each in (*problem.readable, *problem.actions) if each.expr in read]
    names = _identifiers([*last, *own.fresh, *parts])
    code = _Python([*last, *own.fresh, *parts], names)
    code.tables = tables.tables
    moves = [f"{names[x.name]} = {_number(x, f'last[{x.name!a}]')}" for x in last]
    moves += [
        f"{names[name.name]} = {_number(x, f'state[{x.name!a}]')}" for name, x in own.fresh.items()
    ]
    moves += [f"{names[part.name]} = {code(value)}" for part, value in parts.items()]
    if has_value is not as_expr(True):
        moves += [f"if not ({code(has_value)}):", '    raise ValueError("A memory has no value.")']
    for each, value in zip(updates, values, strict=True):
        text = f"{each.kind.__name__}({code(value)})"
        moves.append(
            f"state[{each.name!a}] = {f'{each.values!a}[{text}]' if each.values else text}"
        )
    numbers = [each.name for each in own.readings if not each.values]
    starts = {each.name: each.decode(each.low) for each in updates}
    step = [f"state = {{name: readings[name] for name in {[x.name for x in own.readings]!a}}}"]
    step += textwrap.dedent(_finite(numbers)).splitlines() if numbers else []
    if updates:
        step += ["last = self._last", "if last is None:", f"    state.update({starts!a})", "else:"]
        step += [f"    {line}" for line in moves]
    return _CONTROLLER.format(step=textwrap.indent("\n".join(step), " " * 8))


def to_python(result: Result) -> str:
    result = written_out(result)
    has_value, *values = result.policy.has_value, *outputs(result)
    states, problem = states_read(result, [has_value, *values]), result.problem
    parts, (has_value, *values) = with_temporaries([has_value, *values])
    names = _identifiers([*states, *parts])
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
        body.append(f"    {names[state.name]} = {_number(state, value)}")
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
            "",
            _controller(result, code),
        ]
    )
    guarded = "_ieee(" in text
    imports = ["import math"] * (guarded or "math." in text) + ["import operator"] * (
        "operator." in text
    )
    head = "\n".join([*comment(result, "#"), *[""] * bool(imports), *imports, ""])
    tables = [f"_{name} = (\n{lines}\n)\n" for name, lines in code.tables.values()]
    return "\n\n".join([head, *tables, *[_GUARD] * guarded, text])
