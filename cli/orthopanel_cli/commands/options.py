"""Arguments that several commands share, and what they do."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from orthopanel.errors import ConfigError, DataError
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import print_document, print_lines

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config file.", readable=False)]
RunFolder = Annotated[
    Path, typer.Argument(metavar="RUN_DIR", help="The output folder of a finished run.", readable=False)
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, as in folds.count=5. Repeatable."),
]
ReadOverrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="How to read DATA, as in data.read.sheet=2."),
]
TableOutput = Annotated[
    Path, typer.Option("--output", "-o", metavar="FILE", help="A .parquet or .csv file.", readable=False)
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print no progress or notes. Warnings remain.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 3 if there are warnings.")]
Seed = Annotated[int, typer.Option("--seed", min=0, metavar="N", help="Seeds the simulated data.")]
Workers = Annotated[
    int | None, typer.Option(min=1, max=1024, metavar="N", help="Processes. Default: one for each core.")
]
TableOrJson = Literal["table", "json"]
ListScenarios = Annotated[bool, typer.Option("--list", help="List the scenarios.")]


def _scenario_names(incomplete: str) -> list[str]:
    from orthopanel.simulation.scenarios import SCENARIOS

    return list(SCENARIOS)


ScenarioName = Annotated[
    str | None,
    typer.Argument(metavar="SCENARIO", help="A name from --list.", autocompletion=_scenario_names),
]


def reading_overrides(overrides: list[str] | None, sections: tuple[str, ...]) -> dict[str, Any]:
    """`--set` for a command without a config, where only these sections of `data` have a meaning."""
    from orthopanel.config.loading import apply_overrides, parse_config

    for override in overrides or []:
        if not override.startswith(tuple(f"data.{section}." for section in sections)):
            allowed = " and ".join(f"data.{section}" for section in sections)
            raise ConfigError(f"--set {override[:60]}: this command takes only the keys of {allowed}.")
    settings = apply_overrides({"model": {"outcome": "y", "treatment": "d"}}, overrides or [])
    return parse_config(settings).data.model_dump(mode="json", exclude_unset=True)


def messages_of(context: typer.Context, quiet: bool) -> Messages:
    """The process's standard error, silenced as `--quiet` asks."""
    messages: Messages = context.obj
    messages.quiet = quiet
    return messages


def fail_if_strict(strict: bool, warnings: int) -> None:
    if strict and warnings:
        raise DataError(
            f"--strict, and {warnings} warning{'s' * (warnings > 1)}. The results were still written."
        )


def print_result(output_format: str, record: dict[str, Any], lines: Callable[[], list[str]]) -> None:
    """As `--format` asks: the record as JSON, or else the lines for people."""
    if output_format == "json":
        print_document(json.dumps(record, indent=2) + "\n")
    else:
        print_lines(lines())
