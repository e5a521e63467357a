"""The `cgpo` command with its guards against faults taken out, to measure what they cost.

Solvers run in this process, no proof is solved twice, and nothing watches the clock.
"""

import contextlib

from cgpo_framework import clock
from cgpo_framework.cli import main
from cgpo_framework.solvers import second_solve, worker


def replace(owner, name, function):
    getattr(owner, name)  # a guard that was renamed must not stay in unnoticed
    setattr(owner, name, function)


def directly(worker, seconds, method, *args):
    return lambda: getattr(worker._target, method)(*args)


def on_trust(_, doubt, *rest):
    return second_solve.Verdict(doubt.solver, doubt.first, True)


if __name__ == "__main__":
    replace(worker.Worker, "start", directly)
    replace(worker.Worker, "is_ready", lambda *_: True)
    replace(second_solve.SecondSolves, "start", lambda *_: None)
    replace(second_solve.SecondSolves, "settle", on_trust)
    replace(clock.Clock, "enforced", contextlib.nullcontext)
    main()
