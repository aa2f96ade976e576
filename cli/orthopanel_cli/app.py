"""The commands, gathered under one name."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from orthopanel.errors import ConfigError
from orthopanel.version import __version__
from orthopanel_cli.commands.applying import predict, price
from orthopanel_cli.commands.compare import compare
from orthopanel_cli.commands.estimating import audit, check, run, schema
from orthopanel_cli.commands.experiment import experiment
from orthopanel_cli.commands.init import init
from orthopanel_cli.commands.show import show
from orthopanel_cli.commands.simulating import calibrate, simulate
from orthopanel_cli.messages import Messages

# Plain help, because Rich's takes longer to import than all the rest.
app = typer.Typer(rich_markup_mode=None, context_settings={"help_option_names": ["--help", "-h"]})


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"orthopanel {__version__}")
        raise typer.Exit


@app.callback(
    epilog="""\b
    Examples:
      orthopanel init --example        Copy the teaching sample and its config
      orthopanel init sales.csv        Propose a config for your own file
      orthopanel run orthopanel.yaml   Estimate, and print the effects
      orthopanel price --help          From elasticities to prices
      orthopanel run --help            More on one command

    Exit codes: 0 done, 2 wrong usage or config, 3 unusable data, 4 unwritable output, 1 a bug."""
)
def orthopanel(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Heterogeneous treatment effects in panels, with confidence bands."""


for _command in (init, check, run, show, compare, predict, audit, price, simulate, calibrate, schema):
    app.command()(_command)
app.add_typer(experiment)


def dispatch(arguments: Sequence[str], messages: Messages) -> int:
    try:
        Path.cwd()
    except FileNotFoundError:
        raise ConfigError("The working directory no longer exists. Change to another.") from None
    command = typer.main.get_command(app)
    try:
        code = command.main(list(arguments), "orthopanel", standalone_mode=False, obj=messages)
    except typer.Abort:
        raise ConfigError("The input ended before the question was answered.") from None
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        if context and not arguments:
            print(context.get_help())
        name = context.command_path if context else "orthopanel"
        raise ConfigError(f"{error.format_message()}\nSee '{name} --help'.") from None
    if code == 130:
        # Typer's answer to a KeyboardInterrupt, which Polars raises by itself.
        raise KeyboardInterrupt
    return code or 0
