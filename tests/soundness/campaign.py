"""Random problems against brute force and dense sampling, on every solver and both methods.

python -m tests.soundness.campaign --cases 10000 [--first 0] [--jobs 2] [--alone PROVER]
    [--objective NAME] [--timed] [--open]
"""

import argparse
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import attrs
import numpy as np

import cgpo_framework as cgpo
from cgpo_plugins.provers.finite.chains.prover import Chains
from cgpo_plugins.provers.reachability.cells import Cells
from cgpo_plugins.provers.reachability.polyhedra import Polyhedra
from cgpo_plugins.provers.reachability.potentials import Potentials
from cgpo_plugins.provers.reachability.reachable_sets import ReachableSets
from cgpo_plugins.provers.reachability.split_starts import SplitStarts
from cgpo_plugins.provers.reachability.zonotopes import Zonotopes
from cgpo_plugins.provers.relaxations.parts import IndependentParts
from cgpo_plugins.provers.relaxations.shared_pasts import SharedPasts
from tests.soundness import costs
from tests.soundness.afterwards import check_exports, check_verify
from tests.soundness.any_policy import METHODS, check_any_policy
from tests.soundness.as_asked import check_as_asked
from tests.soundness.endless import check_endless
from tests.soundness.factored import check_factored
from tests.soundness.fitted import check_fitted
from tests.soundness.forms import check_forms
from tests.soundness.generator import generate, with_mixed_scales
from tests.soundness.knowledge import check_knowledge
from tests.soundness.pasts import check_pasts
from tests.soundness.rddl_text import check_text
from tests.soundness.reference import is_assumed, reference_for, text_of
from tests.soundness.split import check_parts
from tests.soundness.stepwise import RewardRange, above, check_stepwise
from tests.soundness.timed import generate_timed
from tests.soundness.trees import check_trees
from tests.soundness.wide import generate_wide

SOLVERS = ("highs", "scip", "gurobi", "open")
#: Each prover also takes the seeds with this period and remainder alone.
ALONE = {
    ReachableSets: (3, 0),
    Cells: (9, 1),
    Polyhedra: (9, 4),
    SplitStarts: (9, 7),
    Potentials: (27, 5),
    IndependentParts: (9, 4),
    SharedPasts: (9, 7),
    Zonotopes: (3, 2),
    RewardRange: (2, 1),
}
CLASSES = ("C", "C", "S", "PWS1-C")


def case_of(seed, wide=False):
    """Some cases get states of mixed scales, offsets too, or functions of narrow arguments."""
    if wide == "timed":
        return generate_timed(seed, smooth=SOLVERS[seed % 4] != "highs")
    if wide:
        return generate_wide(seed, smooth=SOLVERS[seed % 4] != "highs")
    narrow = seed % 11 in (5, 6)
    case = generate(seed, smooth=SOLVERS[seed % 4] != "highs", narrow=narrow)
    return with_mixed_scales(case, seed, offset=seed % 7 == 3) if seed % 7 in (2, 3) else case


def check(seed, time_limit=2.0, wide=False, objective="regret", is_open=False):
    """Run one case. Return words that describe it, and what is wrong (nothing, we hope)."""
    solver, method = SOLVERS[seed % 4], ("auto", "paper")[seed // 4 % 2]
    solving = seed // 8 % 5 in (0, 2 * bool(wide))
    case = case_of(seed, wide)
    if is_open:
        case = attrs.evolve(case, fee=(0.0, 0.25)[seed // 3 % 2] / case.scale)
    options = {"solver": solver, "method": method, "time_limit": time_limit, "seed": seed}
    if objective != "regret":  # these are new, so more of them solve
        solving = seed // 8 % 5 < 3
        name = "auto" if objective == "mean" else method
        options |= {"objective": objective, "p": costs.P, "method": (method := name)}
    try:
        if solving:
            name = case.template if wide and seed // 8 % 5 else CLASSES[seed // 40 % 4]
            size = 2 * max(1, case.scale)
            result = cgpo.solve(
                case.domain(),
                name,
                stop=["iterations=12"],
                box={"": (-size, size)} if "?" in name else None,
                **{**options, "time_limit": time_limit / 2},
            )
        else:
            result = cgpo.certify(case.domain(), case.rule, **options)
    except cgpo.SolverError:
        return ["too large or nonlinear for the named solver"], []
    except cgpo.TimeLimitError:
        return ["out of time while being set up"], []
    except cgpo.InputError as error:
        if "keeps the assumptions" not in str(error):
            raise
        is_empty = objective == "mean" or not len(reference_for(case, seed).start)
        return ["nothing keeps the assumption"], [f"a set was refused: {error}"] * (not is_empty)
    reference = reference_for(case, seed)
    if case.timing:
        _, base, _ = reference.saved(result)
        if not is_assumed(case, base, slack=1e-9).all():
            return [], ["a scenario breaks the assumption"]
        if not len(reference.start):
            return ["too thin a set to sample"], ["an empty set was taken"] * case.discrete
    words = [
        result.status,
        solver,
        method,
        "solve" if solving else "certify",
        "discrete" if case.discrete else "continuous",
        *["wide" if wide is True else wide] * bool(wide),
        *["assumes"] * bool(result.problem.assumptions),
        *["a found range"] * is_open,
        objective,
    ]
    words += [
        flag
        for flag in ("poorly scaled", "Solver fault", "was dropped", "passed over", "point beyond")
        if any(flag in note for note in result.notes)
    ]
    if objective != "regret":
        return check_cost(case, reference, result, words, seed)
    if result.upper_bound is not None and result.upper_bound - result.witnessed_regret <= max(
        1e-4, 1e-3 * result.upper_bound
    ):
        words.append("upper bound meets the witness")
    wrong = list(faults(case, reference, result))
    wrong += check_exports(result, case, reference, compiled=seed % 23 == 0)
    if seed % 13 == 0 and not wrong:
        words.append("verified")
        wrong += check_verify(result, reference.regret(text_of(result.policy)), solver)
    for prover in (each for each, (period, at) in ALONE.items() if seed % period == at):
        more, also_wrong = check_alone(case, seed, prover)
        words, wrong = words + more, wrong + also_wrong
    if seed % 10 == 2:
        more, also_wrong = check_text(seed // 10, SOLVERS[1 + seed // 10 % 3])
        words, wrong = words + more, wrong + also_wrong
    return words, wrong


def check_cost(case, reference, result, words, seed):
    words += ["exact mean"] * result.is_exact_mean
    words += [f"lower bound by {result.lower_bound_by}"] * (result.status == "optimal")
    wrong = list(costs.faults(case, reference, result, rivals))
    if seed % 13 == 0 and not wrong:
        words.append("verified")
        least, _, excess = costs.true_loss(
            case, reference, text_of(result.policy), result.objective
        )
        wrong += check_verify(result, (least, excess), SOLVERS[seed % 4])
    if seed % 9 == 4 and result.objective == "worst":
        more, also_wrong = check_parts(seed, SOLVERS[seed % 4], "worst")
        words, wrong = words + more, wrong + also_wrong
    if result.objective == "mean":
        more, also_wrong = check_factored(seed)
        words, wrong = words + more, wrong + also_wrong
    return words, wrong


def check_alone(case, seed, prover):
    """One prover by itself. Those that need a certain structure get a case that may have it."""
    solver = SOLVERS[seed % 4]
    if prover is Chains:
        return check_factored(seed)
    if prover is IndependentParts:
        return check_parts(seed, solver)
    return (check_pasts if prover is SharedPasts else check_stepwise)(case, seed, solver, prover)


def faults(case, reference, result):
    regret, excess = reference.regret(text_of(result.policy))
    if result.upper_bound is not None:
        if excess > 2e-5:
            yield f"it violates by {excess}, but is called {result.status}"
        elif excess <= 0 and above(regret, result.upper_bound):
            yield f"a regret of {regret} exceeds the upper bound {result.upper_bound}"
    if case.discrete and result.status == "violation" and excess <= 0:
        yield "it is called a violation, but never violates"
    if case.discrete and excess <= 0 and above(result.witnessed_regret or 0, regret):
        yield f"the witness {result.witnessed_regret} exceeds the true regret {regret}"
    if result.lower_bound:
        # Sampling underestimates a continuous regret, so add the scenarios that the bound rests on.
        scenarios = None if case.discrete else reference.saved(result)
        for rule in rivals(result):
            regrets, excesses = zip(
                reference.regret(rule), reference.regret(rule, scenarios), strict=True
            )
            if max(excesses) <= 0 and above(result.lower_bound, max(regrets)):
                yield (
                    f"{rule} has a regret of {max(regrets)}, below the lower bound "
                    f"{result.lower_bound}"
                )
                break


def rivals(result):
    """Policies from all over the class's box, and from near the returned one."""
    rng, parameters = np.random.default_rng(0), result.template.parameters
    low, high = np.array([[each.low, each.high] for each in parameters]).T
    sizes = 10.0 ** rng.uniform(-4, 0, (40, 1)) * (high - low)
    near = result.weights + sizes * rng.normal(size=sizes.shape)
    tries = [*near, *rng.uniform(low, high, sizes.shape)]
    tries += [*rng.integers(-1, 2, (10, len(low))).clip(low, high)]  # zeros and ties, which fold
    return dict.fromkeys(text_of(result.template.policy(weights)) for weights in tries)


def is_wide(seed):
    """A third of the cases each, in runs that are long enough to meet every solver and method."""
    return (False, True, "timed")[seed // 160 % 3]


def objective_of(seed):
    """Half of the cases are of regret. A run of seeds meets every sort."""
    return ("regret", "worst", "regret", "mean")[seed // 480 % 4]


def _guarded(alone, objective, is_timed, is_open, seed):
    wide = "timed" if is_timed else is_wide(seed)
    try:
        if alone in METHODS:
            return check_any_policy(seed, alone)
        if alone == "decision trees":
            return check_trees(seed)
        if alone == "fitted":
            return check_fitted(seed)
        if alone == "endless":
            return check_endless(seed)
        if alone == "knowledge":
            return check_knowledge(seed)
        if alone:
            prover = next(each for each in (*ALONE, Chains) if each.name == alone)
            return check_alone(case_of(seed, wide), seed, prover)
        is_open = is_open or seed % 7 == 1
        words, wrong = check(seed, 1.0, wide, objective or objective_of(seed), is_open)
        others = [check_as_asked(seed), check_any_policy(seed, METHODS[seed % 5])]
        others += [check_trees(seed)] if seed % 23 == 1 else []
        others += [check_forms(seed)] if seed % 23 == 2 else []
        others += [check_knowledge(seed)] if seed % 7 == 3 else []
        others += [check_fitted(seed)] if seed % 7 == 6 else []
        others += [check_endless(seed)] if seed % 7 == 5 else []
        for more, also_wrong in others:
            words, wrong = words + more, wrong + also_wrong
        return words, wrong
    except Exception:
        return ["crashed"], [traceback.format_exc(limit=-4)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--show", default="", help="print the seeds of the cases with this word")
    parser.add_argument(
        "--alone",
        choices=[
            *(x.name for x in (*ALONE, Chains)),
            *METHODS,
            "decision trees",
            "knowledge",
            "endless",
            "fitted",
        ],
        help="only this prover",
    )
    parser.add_argument("--objective", choices=["regret", "worst", "mean"], help="only this one")
    parser.add_argument("--timed", action="store_true", help="only cases with time and assumptions")
    parser.add_argument("--open", action="store_true", help="only cases whose ranges must be found")
    given = parser.parse_args()
    for module in ("gurobipy", "highspy", "pyscipopt"):  # once here, instead of in every run
        __import__(module)
    seeds, counts, started = range(given.first, given.first + given.cases), Counter(), time.time()
    with ProcessPoolExecutor(given.jobs) as pool:
        for seed, (words, wrong) in zip(
            seeds,
            pool.map(
                partial(_guarded, given.alone, given.objective, given.timed, given.open),
                seeds,
                chunksize=5,
            ),
            strict=True,
        ):
            counts.update([*words, *["WRONG"] * bool(wrong)])
            if wrong or set(given.show.split(",")) & set(words):
                print(f"seed {seed} ({', '.join(words)}): {'; '.join(wrong)}", flush=True)
    print(f"{given.cases} cases in {time.time() - started:.0f} s, {counts['WRONG']} wrong")
    print("\n".join(f"{count:7} {word}" for word, count in sorted(counts.items())))
    sys.exit(bool(counts["WRONG"]))


if __name__ == "__main__":
    main()
