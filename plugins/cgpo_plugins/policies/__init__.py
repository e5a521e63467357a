"""The paper's policy classes, and decision trees. See docs/policies.md."""

from collections.abc import Callable

from cgpo_framework import hookimpl
from cgpo_framework.plugin import PolicyFamily, RuleBuilder, Value
from cgpo_plugins.policies import cases, values


@hookimpl
def cgpo_policy_classes() -> dict[str, Callable[[RuleBuilder], Value] | PolicyFamily]:
    return {
        "C": values.constant,
        "D": values.discrete,
        "S": values.simple,
        "L": values.linear,
        "B": values.bilinear,
        "Q": values.quadratic,
        "N": values.nonlinear,
        # A family is listed under one of its members, which error messages then suggest.
        "P3": PolicyFamily(r"P(\d+)", values.polynomial),
        "PWS1-C": PolicyFamily(rf"PW((?:{cases.CONDITION})+)(\d*)-(.+)", cases.piecewise),
        "TREE2-C": PolicyFamily(r"TREE(\d+)-(.+)", cases.tree),
    }
