"""A Graphviz decision diagram."""

from cgpo_framework import Expr, Result
from cgpo_framework.plugin import Printer, Variable
from cgpo_plugins.export.common import comment
from cgpo_plugins.export.temporaries import with_temporaries


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'


def to_dot(result: Result) -> str:
    problem = result.problem
    parts, rules = with_temporaries(result.policy.expressions)
    text = Printer([*problem.readable, *parts])
    nodes: list[str] = []
    edges: list[str] = []

    def draw(rule: Expr, action: Variable) -> str:
        name = f"n{len(nodes)}"
        if rule.op != "where":
            nodes.append(
                f"  {name} [shape=box, label={_quoted(f'{action.label} = {text(rule, action)}')}];"
            )
            return name
        nodes.append(f"  {name} [shape=ellipse, label={_quoted(text(rule.args[0]))}];")
        for branch, answer in zip(rule.args[1:], ("yes", "no"), strict=True):
            edges.append(f"  {name} -> {draw(branch, action)} [label={answer}];")
        return name

    for action, rule in (*parts.items(), *zip(problem.actions, rules, strict=True)):
        draw(rule, action)
    lines = [f"{line} ." if line.endswith("\\") else line for line in comment(result, "//")]
    return "\n".join([*lines, "digraph policy {", *nodes, *edges, "}", ""])
