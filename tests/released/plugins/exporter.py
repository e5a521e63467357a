"""The export format old-exporter: the rules and the guarantee as plain text."""

from cgpo_framework import hookimpl


def export(result):
    return "\n".join([*result.policy.rules, "", result.guarantee, *result.assumptions, ""])


@hookimpl
def cgpo_exporters():
    return {"old-exporter": export}
