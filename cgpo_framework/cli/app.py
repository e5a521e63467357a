"""The commands. Nothing heavy is imported until one runs."""

from typing import Annotated

import typer

import cgpo_framework as cgpo
from cgpo_framework.cli import (
    certify,
    compare,
    export,
    inspect,
    new_plugin,
    plugins,
    report,
    simulate,
    solve,
    verify,
)
from cgpo_framework.cli.command import disable_plugins

app = typer.Typer(
    help="Readable policies for discrete-continuous MDPs, with proven bounds on their regret "
    "or cost."
    "\n\nTry: cgpo solve reservoir --policy S",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"cgpo-framework {cgpo.__version__}")
        raise typer.Exit


@app.callback()
def common(
    disable: Annotated[
        list[str] | None,
        typer.Option("--disable-plugin", metavar="NAME", help="Do not load this plugin."),
    ] = None,
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    disable_plugins(disable)


for each in (
    solve,
    certify,
    inspect,
    compare,
    simulate,
    export,
    report,
    verify,
    plugins,
    new_plugin,
):
    each.COMMAND.add_to(app)
