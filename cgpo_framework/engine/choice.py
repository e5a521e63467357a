"""Which policy a run returns.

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
from cgpo_framework.policy.policy import Policy
from cgpo_framework.tolerances import allowed_gap, exceeds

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

    def fresh(each: Certificate) -> Certificate:
        return scored(ledger.replayed(each)) if replay else each

    def is_clearly_better(one: Certificate, other: Certificate) -> bool:
        error = 0.0 if scores is None else scores.error_between(one, other)
        lead = other.witnessed_regret - one.witnessed_regret
        return lead > max(allowed_gap(other.witnessed_regret, ledger.gap), error)

    while True:
        faults, best = ledger.trust.faults, ledger.best
        assert best is not None
        mean_return = estimator.mean_return if replay and scores is None else lambda policy: 0.0
        if ledger.closed:  # the mean return decides among the policies that have this bound
            ties = [
                x for x in ledger.certificates[::-1] if x.rank[1] == best.rank[1] and x is not best
            ]
            better = [
                x for x in ties[:_MOST_TIES] if mean_return(x.policy) > mean_return(best.policy)
            ]
            better = [x for x in map(fresh, better) if x.upper_bound <= best.upper_bound]
            if ledger.trust.faults == faults:
                return Choice(max(better, key=lambda x: mean_return(x.policy), default=best))
        certificates = [scored(each) for each in ledger.certificates]
        chosen, others = _among_proven(certificates, prefer, ledger.gap, fresh, mean_return, scores)
        unproven = _least_regret(certificates, fresh, _is_undecided)[:1]
        if chosen is None:
            chosen = (unproven or [min(certificates[::-1], key=lambda each: each.rank)])[0]
        elif unproven:
            least = others.get("less_loss", chosen)
            if exceeds(least.witnessed_regret, unproven[0].witnessed_regret):
                others["unproven"] = unproven[0]
            attacked = [each for each in certificates if each.policy.rules in ledger.attacked]
            for each in _least_regret(attacked, fresh, _is_undecided)[: prefer == "best"]:
                if is_clearly_better(each, chosen):
                    others = {"proven": chosen} | others
                    chosen = each
        if ledger.trust.faults == faults:
            rules = chosen.policy.rules
            return Choice(chosen, {k: x for k, x in others.items() if x.policy.rules != rules})
        ledger.audit()  # a replay has exposed a source, on which others may rest


def _is_undecided(known: Certificate) -> bool:
    return known.upper_bound == math.inf and not known.violation


def _among_proven(
    certificates: list[Certificate],
    prefer: str,
    gap: float,
    replay: Replay,
    mean_return: Callable[[Policy], float],
    scores: Scores | None,
) -> tuple[Certificate | None, dict[str, Certificate]]:
    """The least witnessed loss among the policies with a bound, or the smallest bound."""
    bounded = _least_regret(certificates, replay, lambda each: each.upper_bound < math.inf)
    if not bounded:
        return None, {}
    least = bounded[0]
    if len(bounded) > 1:
        least = max(bounded, key=lambda each: (mean_return(each.policy), -each.upper_bound))
    tightest = min([*certificates[::-1], least], key=lambda each: each.rank)
    if scores is None and exceeds(least.upper_bound, tightest.upper_bound):
        # A tight proof also finds a worse scenario than simulation does, which is no fair contest.
        near = least.witnessed_regret + gap * abs(least.witnessed_regret)
        if (
            tightest.witnessed_regret <= near
            and (fresh := replay(tightest)).witnessed_regret <= near
        ):
            mean = mean_return(least.policy)
            if fresh.upper_bound < math.inf and mean_return(fresh.policy) >= mean - gap * abs(mean):
                least = fresh
    chosen, others = tightest if prefer == "bound" else least, {}
    if exceeds(chosen.upper_bound, tightest.upper_bound):
        others["smaller_bound"] = tightest
    if exceeds(chosen.witnessed_regret, least.witnessed_regret):
        others["less_loss"] = least
    return chosen, others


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
