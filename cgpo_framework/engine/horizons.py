"""Runs on other horizons: a longer one for a late violation, and shorter ones for the soonest."""

from __future__ import annotations

import contextlib
import math

import attrs
import numpy as np

from cgpo_framework.engine.demands import Demands
from cgpo_framework.engine.records import Certificate, SafeSteps, Scenario
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import InputError, SolverError
from cgpo_framework.policy.policy import Policy

#: The search for a shorter violation takes at most so many seconds, and each horizon so many.
_SECONDS, _EACH = 3.0, 1.0
#: The scenarios that a shorter run starts from.
_SEEDS = 16


def lengthened(search: Search) -> Search:
    """The same run afresh, with episodes that are long enough for `search.pool.longer`."""
    late, (policy, weights) = search.pool.longer, search.candidate or (None, None)
    assert late is not None and policy is not None
    problem = attrs.evolve(search.problem, horizon=len(late.noise))
    template = attrs.evolve(search.template, problem=problem) if search.has_class else None
    found = Search(problem, template, search.options, search.clock, search.demands)
    found.pool.restore([late, *search.pool])
    found.ladder, found.baseline = search.ladder, search.baseline
    found.candidate = Policy(problem, policy.rules), weights
    found.ledger.record(Certificate(*found.candidate))
    for text in search.notes:
        found.note(text)
    return found


def first_break(policy: Policy, scenario: Scenario) -> int | None:
    """The step, from 1, in which a policy first breaks a check."""
    broken = policy.simulator.run(scenario.start, scenario.noise, record=True).broken
    return int(np.argmax(broken.any(axis=-1))) + 1 if broken.any() else None


def shorten_violation(search: Search, known: Certificate) -> None:
    """Bisect on the horizon. Each shorter problem is attacked, or proven to be safe."""
    policy, clock, pool, best = known.policy, search.clock, search.pool, known.witness
    if best is None or (soonest := first_break(policy, best)) is None:
        return
    safe, deadline = 0, clock.elapsed + min(_SECONDS, clock.remaining / 2)
    is_hopeful = False
    while safe + 1 < soonest and (left := deadline - clock.elapsed) > 0:
        is_hopeful = not is_hopeful  # every other try takes the one in hand to be the shortest
        steps = soonest - 1 if is_hopeful else (safe + soonest) // 2
        found = on_first_steps(search, policy, steps, min(_EACH, left))
        if isinstance(found, Scenario):
            place = pool.add(found.start, np.concatenate([found.noise, best.noise[steps:]]))
            if place is not None and (first_break(policy, pool[place]) or soonest) < soonest:
                best, pool.soonest[policy.rules] = pool[place], place
                soonest = first_break(policy, best) or soonest
                search.ledger.refreshed(policy)
                continue
        elif found is not None:
            search.ledger.safe_steps[policy.rules] = found
        safe = steps


def on_first_steps(
    search: Search, policy: Policy, steps: int, seconds: float
) -> Scenario | SafeSteps | None:
    """A scenario in which a policy violates within so many steps, or a proof that there is none."""
    problem = attrs.evolve(search.problem, horizon=steps, is_endless=False, measures=())
    options, own = attrs.evolve(search.options, objective="worst"), Policy(problem, policy.rules)
    with contextlib.suppress(InputError, SolverError):
        part = Search(problem, None, options, search.clock, Demands(), whole=search)
        part.candidate = own, None
        places = np.argsort(-search.pool.regrets(policy), kind="stable")[:_SEEDS]
        part.pool.restore([search.pool[each] for each in places])
        part.inner.seed_pool(seconds / 4)
        found = part.certify(quick=True)
        if found.upper_bound == math.inf and not found.violation:
            part.attack(min(seconds, _EACH) / 2)
            found = part.certify(seconds / 2, loose=True)
        if found.is_illegal:
            return found.witness
        for claim in part.claims("legality", own)[:1]:
            return SafeSteps(steps, (), part.enclose_states(own), claim.by)
    return None
