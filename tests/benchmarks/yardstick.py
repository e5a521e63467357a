"""A fixed set of problems on three seeds, beside an earlier commit. It flags what got worse.

python -m tests.benchmarks.yardstick [NAME ...] [--against COMMIT] [--seeds N] [--jobs N] [--flag F]

The earlier commit's runs are kept in build/yardstick, so a second comparison takes half as long.
"""

import argparse
import hashlib
import math
import subprocess
import sys
import tempfile
from pathlib import Path

import attrs
import numpy as np

import cgpo_framework as api
from cgpo_framework.engine.acceleration import usable_cores
from cgpo_framework.engine.pool import Pool
from cgpo_framework.plugin import draw_episodes
from cgpo_framework.policy.policy import Policy
from tests.benchmarks.harness import cgpo, each, header, row
from tests.benchmarks.problem_set import CASES, SECONDS
from tests.support.paths import ROOT

LAST_RELEASE = "977666c"
SWITCHES = Path(__file__).with_name("switches.py")
STATUSES = ["optimal", "bounded", "uncertified", "violation"]
#: Episodes to score a mean on, as far as they fit into so many operations.
EPISODES, OPERATIONS = 4_000, 1e9
#: A loss is worse by this share of it, beyond the sampling error.
WORSE_LOSS = 0.005
#: A bound is worse if its distance from the loss has grown by this share, and by more than a loss.
WORSE_BOUND = 0.25
#: A witness or a mean return is worse by this share.
WORSE_WITNESS = 0.02
#: An answer is later if it takes this many times as long, and so many seconds more.
LATER, LATER_SECONDS = 1.5, 1.0
MOST_MEGABYTES = 2_000


@attrs.define
class Run:
    result: api.Result
    megabytes: float
    #: The loss in each common episode under the mean, and else the one worst loss.
    losses: np.ndarray = None

    @property
    def loss(self):
        return float(self.losses.mean())

    @property
    def mean_cost(self):
        """On the episodes of the run's seed."""
        returns = self.result.returns
        return math.nan if returns is None or returns.policy.mean is None else -returns.policy.mean

    @property
    def seconds_to_answer(self):
        """Until it was proven optimal, or else until the returned rule first appeared."""
        result = self.result
        first = (x.seconds for x in result.iterations if x.rules == result.policy.rules)
        return result.seconds if result.status == "optimal" else next(first, result.seconds)


def install(source, folder):
    """The project alone, with its entry points. Its dependencies are this environment's."""
    command = ["pip", "install", "-q", "--no-deps", "--compile-bytecode", "--target", folder]
    subprocess.run([sys.executable, "-m", "uv", *command, source], check=True)
    return folder


def install_commit(name, cache):
    commit = subprocess.check_output(["git", "rev-parse", "--short", name], cwd=ROOT, text=True)
    folder = cache / commit.strip()
    if not folder.exists():
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.check_output(["git", "archive", name], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            install(source, folder)
    return folder


def solve(installed, case, seed, flags, without=None):
    """A whole process, perhaps `without` one technique, unless its run file is already there."""
    flags = [f"--time-limit={SECONDS}", "--solver=open", f"--seed={seed}", *case.flags, *flags]
    flags += [f"--policy={case.policy}", f"--objective={case.objective}"]
    out = installed / f"{hashlib.sha1(repr((case.name, flags, without)).encode()).hexdigest()}.json"
    memory = out.with_suffix(".memory")
    if not memory.exists():
        program = {"program": [SWITCHES, without]} if without else {}
        words = "solve", *case.words, *flags, f"--out={out}"
        run = cgpo(*words, installed=installed, cwd=installed, **program)
        if run.crashed or not out.exists():
            sys.exit(f"{case.name} failed on seed {seed}:\n{run.errors[-2000:]}")
        memory.write_text(str(run.megabytes))
    return Run(api.load_run(out), float(memory.read_text()))


def score(runs, objective):
    """Judge all policies alike, since a run's own witness rewards a weak adversary."""
    problem = runs[0].result.problem
    policies = [Policy(problem, run.result.policy.rules) for run in runs]
    if objective == "mean":
        simulator = policies[0].simulator
        count = int(np.clip(OPERATIONS / simulator.cost, 100, EPISODES))
        episodes = next(draw_episodes(simulator, np.random.default_rng(2**40), count, True))
        losses = [-policy.simulator.run(*episodes).returns for policy in policies]
    else:
        pool = Pool(problem, needs_plans=objective == "regret")
        for run in runs:
            pool.restore(run.result.scenarios)
        losses = [np.array([pool.worst(policy)[1]]) for policy in policies]
    for run, own in zip(runs, losses, strict=True):
        run.losses = own


def margin(losses):
    """Two standard errors of their mean."""
    return 2 * losses.std() / math.sqrt(len(losses))


def regressions(new, old):
    """What got worse. A better rule may have a weaker proof, and may take longer to find."""
    if new.megabytes > MOST_MEGABYTES:
        yield "memory"
    with np.errstate(invalid="ignore"):
        allowed = WORSE_LOSS * abs(old.loss) + 1e-4 + np.nan_to_num(margin(new.losses - old.losses))
    if new.loss > old.loss + allowed:
        yield "loss"
    if new.loss < old.loss - allowed:
        return
    if new.result.objective != "mean":  # it should know its worst case, and do well on average
        missed, before = (run.loss - (run.result.witnessed or 0.0) for run in (new, old))
        if missed > before + WORSE_WITNESS * abs(old.loss) + allowed:
            yield "witness"
        if new.mean_cost > old.mean_cost + WORSE_WITNESS * abs(old.mean_cost) + 1e-4:
            yield "mean return"
    if STATUSES.index(new.result.status) > STATUSES.index(old.result.status):
        yield "status"
    for bound in ("upper_bound", "lower_bound"):
        now, before = (getattr(run.result, bound) for run in (new, old))
        distance = math.inf if now is None else abs(now - old.loss)
        if before is not None and distance > (1 + WORSE_BOUND) * abs(before - old.loss) + allowed:
            yield bound.replace("_", " ")
    if new.seconds_to_answer > LATER * old.seconds_to_answer + LATER_SECONDS:
        yield "time"


def figures(run):
    result, error = run.result, margin(run.losses)
    loss = f"{run.loss:.6g}" + f" ± {error:.2g}" * bool(error > 0)
    seconds = round(run.seconds_to_answer, 1)
    return loss, result.lower_bound, result.upper_bound, result.status, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="Only the problems whose names contain these.")
    parser.add_argument("--against", default=LAST_RELEASE, metavar="COMMIT")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=2, help="Runs at a time, sharing the cores.")
    parser.add_argument("--flag", action="append", default=[], help="For this checkout's runs.")
    parser.add_argument("--cache", type=Path, default=ROOT / "build" / "yardstick")
    given = parser.parse_args()
    cases = [x for x in CASES if not given.names or any(name in x.name for name in given.names)]
    threads, worse = f"--threads={max(1, usable_cores() // given.jobs)}", []
    columns = "Loss", "Lower", "Upper", "Status", "Seconds"
    with tempfile.TemporaryDirectory() as folder:
        sides = [
            (install(ROOT, Path(folder)), [threads, *given.flag]),
            (install_commit(given.against, given.cache), [threads]),
        ]
        work = [(x, seed, *side) for x in cases for seed in range(given.seeds) for side in sides]
        done = each(lambda job: solve(job[2], job[0], job[1], job[3]), work, given.jobs)
        done = iter(list(done))  # scoring would take time from the runs that are still going
        header("Problem", "Seed", "Known", *columns, *(f"{x} before" for x in columns), "Worse")
        for case in cases:
            runs = [next(done) for _ in range(2 * given.seeds)]
            score(runs, case.objective)
            for seed, (new, old) in enumerate(zip(runs[::2], runs[1::2], strict=True)):
                flagged = ", ".join(regressions(new, old))
                worse += [f"{case.name} on seed {seed} ({flagged})"] * bool(flagged)
                row(case.name, seed, case.known, *figures(new), *figures(old), flagged)
    sys.exit(f"Worse than {given.against}: {'; '.join(worse)}" if worse else 0)


if __name__ == "__main__":
    main()
