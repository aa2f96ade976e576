"""The commands that work on a config: `check`, `run`, `audit` and `schema`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from orthopanel.errors import ConfigError
from orthopanel_cli.commands.options import (
    ConfigFile,
    Overrides,
    Quiet,
    Strict,
    TableOrJson,
    Workers,
    fail_if_strict,
    messages_of,
    print_result,
)
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import print_document, print_lines, printable
from orthopanel_cli.tuning import follow_settings, limit_threads


def check(
    context: typer.Context,
    config: ConfigFile,
    overrides: Overrides = None,
    output_format: Annotated[
        TableOrJson, typer.Option("--format", help="For people, or for programs.")
    ] = "table",
    quiet: Quiet = False,
) -> None:
    """Validate a config against its data, without estimating any effect.

    Shows the panel's shape, dropped rows, dictionary sizes, windows, folds and expected memory.

    \b
    Examples:
      orthopanel check sales.yaml
      orthopanel check sales.yaml --set "model.heterogeneity=[brand, store]"
    """
    from orthopanel.config.loading import load_config
    from orthopanel_cli.display.progress import working_on

    messages = messages_of(context, quiet)
    settings = load_config(config, overrides or [])
    follow_settings(settings.execution)
    from orthopanel.pipeline.checking import check_config
    from orthopanel_cli.display.findings import checked_lines

    with working_on("check", messages) as progress:
        report = check_config(settings, progress)
    print_result(output_format, report, lambda: checked_lines(report))
    messages.notices(report["notes"], report["warnings"])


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
    strict: Strict = False,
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
    from orthopanel_cli.display.progress import open_progress
    from orthopanel_cli.display.text import short_path

    messages: Messages = context.obj
    messages.quiet, messages.as_json = quiet, log_format == "json"
    last_stage = None if until is None else stage_named(until)
    settings = load_config(config, overrides or [])
    follow_settings(settings.execution)
    folder = output_folder(config, settings, output)
    with open_progress(messages) as progress:
        outcome = run_config(settings, folder, force, last_stage, progress, messages.as_json)
    results = outcome.results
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
    fail_if_strict(strict, len(outcome.warnings))


def audit(
    context: typer.Context,
    config: ConfigFile,
    shifts: Annotated[
        int | None, typer.Option(min=2, metavar="N", help="Placebo refits. Default: 20 to 100.")
    ] = None,
    overrides: Overrides = None,
    workers: Workers = None,
    output_format: Annotated[
        TableOrJson, typer.Option("--format", help="JSON has every group and every shift.")
    ] = "table",
    chart: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the backtest in this .svg file.", readable=False)
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Test a model on its own panel: false alarms, stability and forecasts.

    Refits with the outcome shifted in time, so that any effect found is false. Then compares the estimates
    with those from other folds, other windows and a plain within regression. A price elasticity is also
    fitted on the earlier periods alone, and its forecasts are set beside the later price changes.

    \b
    Examples:
      orthopanel audit sales.yaml
      orthopanel audit sales.yaml --shifts 50 --format json
      orthopanel audit sales.yaml --set model.window=13
      orthopanel audit sales.yaml --chart backtest.svg
    """
    if chart and chart.suffix.lower() != ".svg":
        raise ConfigError(f"--chart {chart}: the name must end in .svg.")
    # Refits run in parallel, so each keeps to one thread.
    limit_threads(1)
    from orthopanel.config.loading import load_config

    messages = messages_of(context, quiet)
    settings = load_config(config, overrides or [])
    from orthopanel.auditing.running import Effort, audit_file
    from orthopanel.store.destinations import inputs_of, refuse_among_inputs
    from orthopanel_cli.display.audit import audit_lines
    from orthopanel_cli.display.progress import open_progress

    if chart:
        inputs = [(config, "the config"), *inputs_of(settings.data.model_dump())]
        refuse_among_inputs(chart, inputs, "--chart")
    with open_progress(messages) as progress:
        report = audit_file(settings, Effort(shifts, workers, in_processes=True), progress)
    print_result(output_format, report, lambda: audit_lines(report))
    messages.notices(report["notes"], report["warnings"])
    if chart:
        from orthopanel.report import render_backtest
        from orthopanel.store.writing import write_text

        write_text(chart, render_backtest(report))


def schema() -> None:
    """Print the config's JSON Schema, for editors.

    \b
    Example:
      orthopanel schema > orthopanel.schema.json
    Then start a config with:
      # yaml-language-server: $schema=orthopanel.schema.json
    """
    from orthopanel.config.models import Config

    document = {"$schema": "https://json-schema.org/draft/2020-12/schema", **Config.model_json_schema()}
    print_document(json.dumps(document, indent=2) + "\n")
