"""`cgpo certify`."""

from __future__ import annotations

import cgpo_framework as cgpo
from cgpo_framework.cli import options as o
from cgpo_framework.cli.command import Command
from cgpo_framework.cli.progress import with_progress
from cgpo_framework.cli.summary import show_result

COMMAND = Command(
    "certify",
    "Bound the loss of a given policy, and find its worst scenario.",
    {
        **o.PROBLEM,
        "rules": o.texts("Policy", "--rule", "RULE", "A rule, such as 'order = 4 - stock'."),
        **o.RULE_FILE,
        "from_run": o.text("Policy", "--from", "RUN", "Take the policy from this run file."),
        **o.BASELINE,
        **o.PROOF,
        "stop": o.texts("Run", "--stop", "RULE[=VALUE]", "Also stop once settled, or on time."),
        **o.SCHEDULER,
        **o.DISABLE,
        **o.OUT,
        **o.JSON,
        **o.VERBOSE,
    },
    call=with_progress(lambda **given: cgpo.certify(**given)),
    show=show_result,
    ending=lambda result: result.status,
)
