"""`orthopanel run`."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from orthopanel.errors import DataError
from orthopanel_cli.commands.options import ConfigFile, Overrides, Quiet
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import print_lines, printable
from orthopanel_cli.threads import follow_settings


def _stage_names(incomplete: str) -> list[str]:
    from orthopanel.store.cache_keys import STAGES

    return list(STAGES)


def run(
    context: typer.Context,
    config: ConfigFile,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="Default: the config's, or runs/<its name>.", readable=False
        ),
    ] = None,
    overrides: Overrides = None,
    force: Annotated[bool, typer.Option("--force", help="Compute every stage again.")] = False,
    until: Annotated[
        str | None,
        typer.Option(
            metavar="STAGE",
            help="Stop after panel, folds, first_stage, residuals, second_stage, debias or bands.",
            autocompletion=_stage_names,
        ),
    ] = None,
    quiet: Quiet = False,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 3 if there are warnings.")] = False,
    log_format: Annotated[
        Literal["text", "json"], typer.Option(help="The format of standard error and run.log.")
    ] = "text",
) -> None:
    """Estimate effects, reusing the stages that have not changed.

    \b
    Examples:
      orthopanel run sales.yaml
      orthopanel run sales.yaml --set data.lags.log_units=3 --output runs/lags
      orthopanel run sales.yaml --quiet --strict --log-format json
    """
    from orthopanel.config.loading import load_config
    from orthopanel.pipeline.runner import output_folder, run_config
    from orthopanel.store.cache_keys import stage_named
    from orthopanel_cli.display.findings import findings, where_results_are
    from orthopanel_cli.display.paths import short_path
    from orthopanel_cli.display.progress import open_progress

    messages: Messages = context.obj
    messages.quiet, messages.as_json = quiet, log_format == "json"
    last_stage = None if until is None else stage_named(until)
    settings = load_config(config, overrides or [])
    follow_settings(settings.execution)
    folder = output_folder(config, settings, output)
    with open_progress(messages) as progress:
        outcome = run_config(settings, folder, force, last_stage, progress, messages.as_json)
    results, count = outcome.results, len(outcome.warnings)
    if results is None:
        messages.notices([], outcome.warnings)
        location = short_path(outcome.location)
        print_lines([printable(f"Stopped after {last_stage}. Its files are in {location}")])
    else:
        spacer = [""] if sys.stdout.isatty() and not quiet else []
        try:
            print_lines([*spacer, *findings(results, folder), ""])
        finally:
            messages.notices(results.summary["notes"], results.warnings)
        print_lines(where_results_are(folder))
    if strict and count:
        raise DataError(f"--strict, and {count} warning{'s' * (count > 1)}. The results were still written.")
