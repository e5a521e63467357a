"""The policy class old-policy: one value up to a threshold on a state, and another above it."""

from cgpo_framework import hookimpl, where


def build(rule):
    """Called once per action. `rule` hands out the parameters that CGPO then optimises."""
    tests = [
        state.expr <= rule.threshold(rule.name_of(state), state.expr)
        for state in rule.simple_features
    ]
    return where(rule.choose("state", tests), rule.constant("below"), rule.constant("above"))


@hookimpl
def cgpo_policy_classes():
    return {"old-policy": build}
