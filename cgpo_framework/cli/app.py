"""The commands. Nothing heavy is imported until one runs."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer

import cgpo_framework as cgpo
from cgpo_framework.cli import display
from cgpo_framework.cli import options as o
from cgpo_framework.errors import CgpoError, TimeLimitError

app = typer.Typer(
    help="Readable policies for discrete-continuous MDPs, with proven bounds on their worst-case "
    "regret."
    "\n\nTry: cgpo solve reservoir --policy S",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
EXIT_CODES = {
    "violation": 3,
    "uncertified": 4,
    "refuted": 1,
    "open": 4,
    "interrupted": 130,
    "terminated": 143,
}


def _version(wanted: bool) -> None:
    if wanted:
        print(f"cgpo-framework {cgpo.__version__}")
        raise typer.Exit


@app.callback()
def common(
    disable: o.Disable = None,
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    _disable(disable)


def _disable(names: list[str] | None) -> None:
    if names:
        from cgpo_framework.registry import disable

        disable(names)


@contextlib.contextmanager
def _command(
    context: typer.Context, show: Callable[[Any], None] = display.result
) -> Iterator[dict[str, Any]]:
    """Give the keyword arguments, keep standard output clean, and turn errors into exit codes."""
    given = dict(context.params)
    as_json = given.pop("as_json", False)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            _disable(given.pop("disable", None))
            yield o.keywords(given)
    except CgpoError as error:
        display.say(f"Error: {error}", sys.stderr)
        if isinstance(error, TimeLimitError):
            _no_result("time_limit", as_json)
        raise typer.Exit(4 if isinstance(error, TimeLimitError) else 2) from None
    except KeyboardInterrupt as stop:
        reason = str(stop) or "interrupted"
        if getattr(stop, "result", None) is not None:
            _show(stop.result, show, as_json)  # type: ignore[attr-defined]
        else:
            display.say("Stopped.", sys.stderr)
            _no_result(reason, as_json)
        raise typer.Exit(EXIT_CODES.get(reason, 130)) from None


def _no_result(reason: str, as_json: bool) -> None:
    if as_json:
        nothing = dict.fromkeys(
            ("upper_bound", "witnessed_regret", "lower_bound", "coverage", "policy")
        )
        print(json.dumps({"status": "uncertified", "stop_reason": reason, **nothing}))


def _show(thing: Any, show: Callable[[Any], None], as_json: bool) -> None:
    for note in thing.get("notes", ()) if isinstance(thing, dict) else getattr(thing, "notes", ()):
        display.say(note if note.startswith("Warning: ") else f"Note: {note}", sys.stderr)
    if as_json:
        print(json.dumps(thing if isinstance(thing, dict) else thing.to_dict(), allow_nan=False))
    else:
        show(thing)


@app.command()
def solve(
    context: typer.Context,
    problem: o.Problem = None,
    policy: o.Policy = None,
    settings: o.Settings = None,
    horizon: o.Horizon = None,
    init: o.Init = None,
    action: o.Action = None,
    p: o.Chance = None,
    confidence: o.Confidence = None,
    features: o.Features = None,
    values: o.Values = None,
    box: o.Box = None,
    share: o.Share = False,
    method: o.Method = None,
    solver: o.Solver = None,
    solver_parameters: o.SolverParameters = None,
    gap: o.Gap = None,
    time_limit: o.TimeLimit = None,
    stop: o.Stop = None,
    prefer: o.Prefer = None,
    seed: o.Seed = None,
    strict_epsilon: o.StrictEpsilon = None,
    threads: o.Threads = None,
    resume: Annotated[
        str | None,
        typer.Option(metavar="RUN", help="Carry on from this run file.", rich_help_panel="Run"),
    ] = None,
    disable: o.Disable = None,
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Find the best policy of a class, and bound its regret."""
    with _command(context) as given:
        result = cgpo.solve(observer=display.Progress(), **given)
    _show(result, display.result, as_json)
    raise typer.Exit(EXIT_CODES.get(result.status, 0))


@app.command()
def certify(
    context: typer.Context,
    problem: o.Problem = None,
    rules: Annotated[
        o.Texts, typer.Option("--rule", metavar="RULE", help="A rule, such as 'order = 4 - stock'.")
    ] = None,
    from_run: Annotated[
        str | None,
        typer.Option("--from", metavar="RUN", help="Take the policy from this run file."),
    ] = None,
    settings: o.Settings = None,
    horizon: o.Horizon = None,
    init: o.Init = None,
    action: o.Action = None,
    p: o.Chance = None,
    confidence: o.Confidence = None,
    method: o.Method = None,
    solver: o.Solver = None,
    solver_parameters: o.SolverParameters = None,
    gap: o.Gap = None,
    time_limit: o.TimeLimit = None,
    seed: o.Seed = None,
    strict_epsilon: o.StrictEpsilon = None,
    threads: o.Threads = None,
    disable: o.Disable = None,
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Bound the regret of a given policy, and find its worst scenario."""
    with _command(context) as given:
        result = cgpo.certify(observer=display.Progress(), **given)
    _show(result, display.result, as_json)
    raise typer.Exit(EXIT_CODES.get(result.status, 0))


@app.command()
def inspect(
    context: typer.Context,
    problem: o.Problem = None,
    policy: o.Policy = None,
    settings: o.Settings = None,
    horizon: o.Horizon = None,
    init: o.Init = None,
    action: o.Action = None,
    p: o.Chance = None,
    confidence: o.Confidence = None,
    features: o.Features = None,
    values: o.Values = None,
    box: o.Box = None,
    share: o.Share = False,
    solver: o.Solver = None,
    time_limit: o.TimeLimit = None,
    write_inner: Annotated[
        str | None, typer.Option(metavar="FILE", help="Save the inner program: .lp, .mps or .cip.")
    ] = None,
    write_outer: Annotated[
        str | None, typer.Option(metavar="FILE", help="Save the outer program likewise.")
    ] = None,
    disable: o.Disable = None,
    as_json: o.Json = False,
) -> None:
    """Show a problem's variables and noise; with --policy, also its programs."""
    with _command(context) as given:
        found = cgpo.inspect(given.pop("problem", ()), **given)
    _show(found, display.inspection, as_json)


@app.command()
def compare(
    context: typer.Context,
    problem: o.Problem = None,
    policy: o.Policy = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Runs per class.")] = 1,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes (one per core).")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="Keep the runs, a CSV and a report here.")
    ] = None,
    settings: o.Settings = None,
    horizon: o.Horizon = None,
    init: o.Init = None,
    action: o.Action = None,
    p: o.Chance = None,
    confidence: o.Confidence = None,
    features: o.Features = None,
    values: o.Values = None,
    box: o.Box = None,
    share: o.Share = False,
    method: o.Method = None,
    solver: o.Solver = None,
    solver_parameters: o.SolverParameters = None,
    gap: o.Gap = None,
    time_limit: o.TimeLimit = None,
    stop: o.Stop = None,
    prefer: o.Prefer = None,
    seed: o.Seed = None,
    strict_epsilon: o.StrictEpsilon = None,
    threads: o.Threads = None,
    disable: o.Disable = None,
    as_json: o.Json = False,
) -> None:
    """Solve with several classes and seeds, and name the simplest that is good enough."""
    with _command(context, display.comparison) as given:
        found = cgpo.compare(
            given.pop("problem", ()),
            given.pop("policy", ()),
            observer=display.finished_run,
            **given,
        )
    _show(found, display.comparison, as_json)
    raise typer.Exit(4 if found.simplest is None else 0)


@app.command()
def simulate(
    context: typer.Context,
    run: o.Run,
    episodes: Annotated[int, typer.Option(metavar="N", help="How many to simulate.")] = 10_000,
    seed: o.Seed = None,
    as_json: o.Json = False,
) -> None:
    """Estimate a policy's return under the true, untruncated noise."""
    with _command(context) as given:
        found = cgpo.simulate(**given)
    _show(found, display.simulation, as_json)


@app.command()
def export(
    context: typer.Context,
    run: o.Run,
    format: Annotated[
        str, typer.Option(metavar="NAME", help="python, c, rddl, latex or dot.")
    ] = "python",
    disable: o.Disable = None,
    out: o.Out = None,
) -> None:
    """Write a policy in another language."""
    with _command(context) as given:
        text = cgpo.export(**given)
    if out is None:
        sys.stdout.write(text)


@app.command()
def report(
    context: typer.Context,
    run: Annotated[
        str, typer.Argument(metavar="RUN_OR_DIR", help="A run file, or a comparison's folder.")
    ],
    out: Annotated[str, typer.Option(metavar="FILE", help="The page to write.")] = "report.html",
    figures: Annotated[
        str | None, typer.Option(metavar="DIR", help="Also save each plot in this folder.")
    ] = None,
    figure_format: Annotated[str, typer.Option(metavar="NAME", help="png, svg or pdf.")] = "png",
    reporter: Annotated[
        str, typer.Option(metavar="NAME", help="Another plugin's reporter.")
    ] = "html",
    disable: o.Disable = None,
) -> None:
    """Write a self-contained HTML page on a run or a comparison."""
    with _command(context) as given:
        cgpo.report(**given)
    display.say(f"Wrote {out}")


@app.command()
def verify(
    context: typer.Context,
    run: o.Run,
    solver: o.Solver = None,
    time_limit: o.TimeLimit = None,
    seed: o.Seed = None,
    disable: o.Disable = None,
    as_json: o.Json = False,
) -> None:
    """Prove a run file's claims again. Exits 0 if all hold, 1 if one is false, 4 if one is open."""
    with _command(context, display.verification) as given:
        found = cgpo.verify(**given)
    _show(found, display.verification, as_json)
    raise typer.Exit(EXIT_CODES.get(found.verdict, 0))


@app.command()
def plugins(context: typer.Context, disable: o.Disable = None, as_json: o.Json = False) -> None:
    """List the plugins, what they contribute, and why any failed."""
    import attrs

    with _command(context):
        found = {"plugins": [attrs.asdict(each) for each in cgpo.plugins()]}
    _show(found, display.plugins, as_json)


@app.command()
def new_plugin(
    context: typer.Context,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The name of what the plugin adds.")],
    kind: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="policy, domain, noise, solver, termination, bounder, simulator, prover, search, "
            "observer, format, exporter or reporter.",
        ),
    ] = "policy",
) -> None:
    """Write cgpo-plugin-NAME/, an installable plugin with tests."""
    with _command(context) as given:
        folder = cgpo.new_plugin(**given)
    display.say(
        f"Wrote {folder.name}/. Next:\n  pip install -e ./{folder.name}\n  pytest {folder.name}"
    )
