"""Class C at horizon 3 on every fully observed problem of rddlrepository.

python -m tests.benchmarks.rddl_corpus [--time-limit 60] [--jobs 2] [NAME ...]
"""

import argparse
from collections import Counter

from tests.benchmarks.harness import cgpo, each, header, row
from tests.support.corpus import action_flags, fully_observed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    problems = [pair for pair in fully_observed() if pair[0] in given.names or not given.names]

    def run(problem):
        options = ["--policy=C", "--horizon=3", "--solver=open", f"--time-limit={given.time_limit}"]
        return cgpo("solve", *problem, *options, *action_flags(problem[0]))

    header("Problem", "Status", "Stop reason", "Upper", "Witness", "Lower", "Seconds", "Notes")
    counts = Counter()
    for (name, _), found in zip(problems, each(run, problems, given.jobs), strict=True):
        status = "crashed" if found.crashed else found["status"] or "refused"
        counts[status] += 1
        notes = " ".join(found["notes"] or []) if found["status"] else found.errors[-300:]
        figures = [found[key] for key in ("upper_bound", "witnessed_regret", "lower_bound")]
        row(name, status, found["stop_reason"], *figures, round(found.seconds, 1), notes[:300])
    print(f"\n{dict(counts)}")


if __name__ == "__main__":
    main()
