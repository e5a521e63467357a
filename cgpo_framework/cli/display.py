"""What the commands print for people."""

from __future__ import annotations

import sys
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from cgpo_framework import Comparison, Iteration, Result, Simulation, Verification
    from cgpo_framework.results.comparison import Row

_MOST_ROWS = 40


def _plain(text: str) -> str:
    """Users' text must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str = "", stream: TextIO | None = None) -> None:
    """Print a line."""
    print(_plain(text), file=stream or sys.stdout, flush=True)


def _paragraph(text: str) -> None:
    say(textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False))


def table(
    header: Sequence[str] | None, rows: Sequence[Sequence[str]], numbers: bool = False
) -> None:
    """Print a table. It wraps to a terminal's width, and not at all in a file."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(
        box=box.SIMPLE_HEAD if header else None,
        show_header=bool(header),
        show_edge=False,
        pad_edge=False,
    )
    for name in header or [""] * len(rows[0]):
        grid.add_column(Text(_plain(name)), justify="right" if numbers else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(_plain(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 10_000)
    with console.capture() as captured:
        console.print(grid)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


class Progress:
    """The live table on standard error: a line for each iteration."""

    def __init__(self) -> None:
        self.started = False

    def __call__(self, iteration: Iteration) -> None:
        from cgpo_framework.results.wording import rounded

        line = "{:>9} {:>12} {:>12} {:>12} {:>8}  {}"
        if not self.started:
            self.started = True
            say(
                line.format(
                    "iteration", "lower bound", "upper bound", "candidate", "seconds", "step"
                ),
                sys.stderr,
            )
        bounds = rounded(iteration.lower_bound, False), rounded(iteration.upper_bound, True)
        candidate = "violates" if iteration.regret is None else rounded(iteration.regret, False)
        step = ", ".join(
            dict.fromkeys([iteration.step, *(run.solver for run in iteration.programs)])
        )
        say(
            line.format(iteration.number, *bounds, candidate, f"{iteration.seconds:.1f}", step),
            sys.stderr,
        )


def result(found: Result) -> None:
    """The policy, the guarantee and the worst scenario."""
    from cgpo_framework.results.wording import facts, scenario_table

    say(
        f"\nPolicy for {found.problem.name}"
        + (f", class {found.policy_class}:" if found.policy_class else ":")
    )
    say(textwrap.indent(str(found.policy), "  ") + "\n")
    table(None, facts(found))
    say()
    _paragraph(found.guarantee)
    if found.upper_bound is not None:
        _paragraph(" ".join(found.assumptions))
    if found.worst_scenario is not None:
        header, rows, left_out = scenario_table(found)
        say("\nWorst scenario:")
        table(header, rows, numbers=True)
        _paragraph(f"{found.worst_scenario.summary} {left_out}")


def _range(entry: dict[str, Any], low: str = "low", high: str = "high") -> str:
    if entry.get("values"):
        return ", ".join(entry["values"][int(entry[low]) : int(entry[high]) + 1])
    ends = [
        infinite if entry[key] is None else f"{entry[key]:.6g}"
        for key, infinite in ((low, "-inf"), (high, "inf"))
    ]
    return ends[0] if ends[0] == ends[1] else f"[{ends[0]}, {ends[1]}]"


def _listing(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    if rows:
        say()
        table(header, rows[:_MOST_ROWS])
    if len(rows) > _MOST_ROWS:
        say(f"... and {len(rows) - _MOST_ROWS} more; --json lists all.")


def inspection(found: dict[str, Any]) -> None:
    """A problem and, if there is a class, its programs."""
    ends = ", may end early" * found["terminates"]
    say(
        f"{found['name']}: horizon {found['horizon']}, discount {found['discount']:g}{ends}, "
        f"coverage {found['coverage']:.6g}"
    )
    for key, header in (
        ("states", ["state", "kind", "start"]),
        ("actions", ["action", "kind", "range"]),
    ):
        _listing(
            header,
            [
                [each["label"], "enum" if "values" in each else each["kind"], _range(each)]
                for each in found[key]
            ],
        )
    _listing(
        ["noise", "base draw", "its interval", "values", "covers"],
        [
            [
                each["label"],
                each["law"],
                _range(each),
                _range(each, "value_low", "value_high"),
                f"{each['coverage']:.6g}",
            ]
            for each in found["noise"]
        ],
    )
    limit = [f"at most {found['max_active']} non-default actions"] * (
        found["max_active"] is not None
    )
    _listing(["constraint"], [[each] for each in (*limit, *found["constraints"])])
    unbounded = dict.fromkeys(
        each.get("group") or each["label"]
        for each in found["actions"]
        if None in (each["low"], each["high"])
    )
    if unbounded:
        say(
            "\nTo solve or certify, add "
            + " ".join(f"--action {name}=LOW:HIGH" for name in unbounded)
        )
    if "policy" in found:
        _listing(
            ["parameter", "kind", "box"],
            [[each["name"], each["kind"], _range(each)] for each in found["policy"]["parameters"]],
        )
        rows = []
        for key, label in (("inner", "inner, a typical policy"), ("outer", "outer, per scenario")):
            counts = list(map(str, found[key]["size"].values()))
            rows.append(
                [
                    label,
                    found[key]["class"],
                    " / ".join(counts[:3]),
                    " / ".join(counts[3:]),
                    ", ".join(found[key]["solvers"]) or "none",
                ]
            )
        _listing(
            [
                "program",
                "class",
                "binary / integer / real",
                "linear / quadratic / general",
                "solvers",
            ],
            rows,
        )
        for key in ("inner", "outer"):
            for name, reason in found[key]["refusals"].items():
                say(f"{name} cannot take the {key} program: {reason}.")


def finished_run(row: Row) -> None:
    """One line of a comparison's progress."""
    say(f"{row.policy_class}, seed {row.seed}: {row.status} ({row.reason})", sys.stderr)


def comparison(found: Comparison) -> None:
    """The table by class, and the recommendation."""
    table(*found.table())
    say(f"\n{found.conclusion}")
    for row in found.classes:
        if row.policy_class == found.simplest and row.result is not None:
            say(textwrap.indent(str(row.result.policy), "  "))


def simulation(found: Simulation) -> None:
    """The statistics of simulated returns."""
    low, high = found.confidence_interval
    rows = [
        ("Episodes", str(found.episodes)),
        ("Mean return", f"{found.mean:.6g}  (95 % confidence interval {low:.6g} to {high:.6g})"),
        (
            "Quantiles",
            ", ".join(
                f"{100 * float(share):g} %: {value:.6g}" for share, value in found.quantiles.items()
            ),
        ),
        (
            "Inside the intervals",
            f"{100 * found.inside_intervals:.2f} % of episodes (coverage {found.coverage:.6g})",
        ),
        ("Violations", f"{100 * found.violations:.2f} % of episodes"),
    ]
    table(None, rows)


def verification(found: Verification) -> None:
    """Each claim and its verdict."""
    table(
        ["claim", "verdict", "how"],
        [[each.claim, each.verdict, each.detail] for each in found.checks],
    )
    endings = {
        "confirmed": "All claims hold.",
        "refuted": "A claim is false.",
        "open": "A claim is left open. If its proof ran out of time, raise --time-limit.",
    }
    say(f"\n{endings[found.verdict]}")


def plugins(found: dict[str, Any]) -> None:
    """Each plugin with its contributions."""
    for each in found["plugins"]:
        origin = (
            f"{each['distribution']} {each['version']}" if each["distribution"] else "registered"
        )
        say(f"{each['name']} ({origin})" + f": {each['status']}" * (each["status"] != "ok"))
        for kind, names in each["contributions"].items():
            say(
                textwrap.fill(
                    f"{kind}: {', '.join(names)}",
                    100,
                    initial_indent="  ",
                    subsequent_indent="    ",
                    break_on_hyphens=False,
                )
            )
        if each["reason"]:
            say(f"  {each['reason']}")
