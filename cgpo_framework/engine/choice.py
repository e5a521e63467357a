"""Which of the certified policies a run returns.

A proof's slack says nothing about a policy. On long problems the smallest bound goes to the
policy that is easiest to prove, which is usually the one that does nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import attrs

from cgpo_framework.engine.ledger import Ledger
from cgpo_framework.engine.objectives import Scores
from cgpo_framework.engine.records import Certificate
from cgpo_framework.engine.returns import Estimator
from cgpo_framework.model.policy import Policy
from cgpo_framework.tolerances import exceeds

#: Each tie costs a simulation, so only the latest few are compared.
_MOST_TIES = 6

#: Gives a certificate as it stands after a replay of all the scenarios so far.
Replay = Callable[[Certificate], Certificate]


@attrs.frozen(eq=False)
class Choice:
    """The policy to return, and the others that a user may want, by the reason why."""

    chosen: Certificate
    others: dict[str, Certificate] = attrs.field(factory=dict)


def choose(
    ledger: Ledger, prefer: str, estimator: Estimator, scores: Scores | None, replay: bool = True
) -> Choice:
    """The policy to return as things stand, judged on all the scenarios if `replay` is on.

    With `scores`, those stand in for the certificates' witnessed losses.
    """

    def scored(each: Certificate) -> Certificate:
        if scores is None or each.violation:
            return each
        return attrs.evolve(each, witnessed_regret=scores.of(each, replay))

    while True:
        faults, best = ledger.trust.faults, ledger.best
        assert best is not None
        if ledger.closed:
            return Choice(best)
        certificates = [scored(each) for each in ledger.certificates]
        found = _among(
            certificates,
            min(reversed(certificates), key=lambda each: each.rank),
            prefer,
            ledger.gap,
            (lambda each: scored(ledger.replayed(each))) if replay else lambda each: each,
            estimator.mean_return if replay else lambda policy: 0.0,
        )
        if ledger.trust.faults == faults:
            return found
        ledger.audit()  # a replay has exposed a source, on which others may rest


def _among(
    certificates: list[Certificate],
    tightest: Certificate,
    prefer: str,
    gap: float,
    replay: Replay,
    mean_return: Callable[[Policy], float],
) -> Choice:
    """The least witnessed loss among the policies with a bound, or else the `tightest`."""
    bounded = _least_regret(certificates, replay, lambda each: each.upper_bound < math.inf)
    if not bounded:
        return Choice(tightest)
    least = bounded[0]
    if len(bounded) > 1:
        least = max(bounded, key=lambda each: (mean_return(each.policy), -each.upper_bound))
    if exceeds(least.upper_bound, tightest.upper_bound):
        # A tight proof also finds a worse scenario than simulation does, which is no fair contest.
        near = least.witnessed_regret + gap * abs(least.witnessed_regret)
        if (
            tightest.witnessed_regret <= near
            and (fresh := replay(tightest)).witnessed_regret <= near
        ):
            mean = mean_return(least.policy)
            if fresh.upper_bound < math.inf and mean_return(fresh.policy) >= mean - gap * abs(mean):
                least = fresh
    chosen, others = least if prefer == "policy" else tightest, {}
    if exceeds(chosen.upper_bound, tightest.upper_bound):
        others["smaller_bound"] = tightest
    if exceeds(chosen.witnessed_regret, least.witnessed_regret):
        others["less_loss"] = least

    def is_promising(each: Certificate) -> bool:
        undecided = each.upper_bound == math.inf and each.witness is not None and not each.violation
        return undecided and exceeds(least.witnessed_regret, each.witnessed_regret)

    for each in _least_regret(certificates, replay, is_promising)[:1]:
        others["unproven"] = each
    return Choice(chosen, others)


def _least_regret(
    certificates: Iterable[Certificate], replay: Replay, counts: Callable[[Certificate], bool]
) -> list[Certificate]:
    """Those that tie for the least regret, latest first.

    A witnessed regret only grows as scenarios come in, so one that is behind needs no replay.
    """
    ties: list[Certificate] = []
    least = math.inf
    waiting = [each for each in certificates if counts(each)][::-1]
    for stale in sorted(waiting, key=lambda each: each.witnessed_regret):
        if exceeds(stale.witnessed_regret, least):
            break
        if counts(fresh := replay(stale)):
            least = min(least, fresh.witnessed_regret)
            ties.append(fresh)
    return [each for each in ties if not exceeds(each.witnessed_regret, least)][:_MOST_TIES]
