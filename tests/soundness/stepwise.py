"""Each prover that goes a step at a time, alone, at horizons where it is the one that answers."""

import contextlib

import attrs
import numpy as np

from cgpo_framework import InputError, Policy
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from cgpo_framework.plugin import Proof, Prover
from cgpo_plugins.provers.reachability.cells import Cells
from cgpo_plugins.provers.reachability.potentials import Potentials
from cgpo_plugins.provers.reachability.reachable_sets import ReachableSets
from cgpo_plugins.provers.reachability.reward_range import worst_cost
from tests.soundness.evidence import checked
from tests.soundness.reference import episodes, following, planned, sample_inputs

HORIZONS = (4, 12, 40)
#: The seconds that each gets.
PROVERS = {ReachableSets: 1.0, Cells: 0.4, Potentials: 2.0}


class RewardRange(Prover):
    """That task's bound, in the form in which the provers give theirs."""

    name = "reward range"

    def bound_loss(self, policy, seconds):
        bound = worst_cost(self.search.problem, policy.simulator.step)
        return Proof(bound) if bound < np.inf else None


def above(value, bound):
    """Beyond the stated tolerance."""
    return value > bound + 1e-6 * (1 + abs(bound))


def search_on(case, solver, objective="regret", p=None):
    problem = load_problem(case.domain(), {"p": p})
    return Search(
        problem, None, Options(solver=solver, time_limit=30, objective=objective), Clock(30)
    )


def check_stepwise(case, seed, solver, prover=ReachableSets):
    """Words that describe the case, and each claim that sampled episodes contradict."""
    case = attrs.evolve(case, horizon=HORIZONS[seed // 7 % len(HORIZONS)])
    start, base, plans = sample_inputs(case, np.random.default_rng(seed))
    if not len(start):  # none keeps the assumption
        return [], []
    search, seconds = search_on(case, solver), PROVERS.get(prover, 1.0)
    policy, rng = Policy(search.problem, case.rule.split("; ")), np.random.default_rng(seed)
    try:
        one = prover(search)
        proofs = [(one.bound_loss(policy, t), one.bound_plans(t)) for t in (0.0, seconds)]
        with contextlib.suppress(InputError):  # the start set is empty
            search.inner.seed_pool(1.0)
        pairs = [one.bound_regret(policy, seconds) if search.pool else None]
        found = {"loss": proofs[1][0], "plans": proofs[1][1], "regret": pairs[0]}
        again = {
            about: checked(prover(search), about, policy, proof, rng, seconds)
            for about, proof in found.items()
        }
        proofs += zip(again["loss"], again["plans"], strict=True)
        pairs += again["regret"]
    finally:
        search.solvers.close()

    with np.errstate(all="ignore"):
        own, excess = episodes(case, start, base, following(case, case.rule))
        earned, broken = episodes(case, start[:, None], base[:, None], planned(case, plans))
        legal = np.where((broken <= 0) & np.isfinite(earned), earned, -np.inf)
        best, regret = (
            np.max(legal),
            np.max(np.broadcast_to(legal, (len(start), len(plans))).T - own),
        )
    loss, excess, wrong = np.max(-own), np.max(excess) / case.scale, []
    for policy, plan in proofs:
        if policy is not None and excess > 2e-5:
            wrong.append(f"it violates by {excess}, but was proven legal")
        elif policy is not None and above(loss, policy.upper_bound):
            wrong.append(f"a loss of {loss} exceeds the stepwise bound {policy.upper_bound}")
        if plan is not None and above(best, plan.upper_bound):
            wrong.append(f"a plan earns {best}, above the stepwise ceiling {plan.upper_bound}")
    for pair in filter(None, pairs if excess <= 2e-5 else ()):  # these bound legal policies only
        if above(regret, pair.upper_bound):
            wrong.append(f"a regret of {regret} exceeds the pair's bound {pair.upper_bound}")
    proven = [policy is not None and policy.upper_bound < np.inf for policy, _ in proofs]
    how = "at once" if proven[0] else "given time" if proven[1] else "adds nothing on the policy"
    words = [prover.name, f"{prover.name}: {how}"]
    more = {"bounds plans": proofs[1][1], "bounds the pair": pairs[0]}
    for about, proof in found.items():
        if proof and proof.evidence and proof.upper_bound < np.inf:
            is_met = again[about][0] and not above(
                again[about][0].upper_bound - 1e-5, proof.upper_bound
            )
            more["evidence checks" if is_met else "evidence falls short"] = True
    return words + [f"{prover.name}: {key}" for key, proof in more.items() if proof], wrong
