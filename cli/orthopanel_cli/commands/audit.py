"""`orthopanel audit`."""

import json
from typing import Annotated, Literal

import typer

from orthopanel_cli.commands.options import ConfigFile, Overrides, Quiet, Workers
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import print_document, print_lines
from orthopanel_cli.threads import limit_threads


def audit(
    context: typer.Context,
    config: ConfigFile,
    shifts: Annotated[
        int | None, typer.Option(min=2, metavar="N", help="Placebo refits. Default: 20 to 100.")
    ] = None,
    overrides: Overrides = None,
    workers: Workers = None,
    output_format: Annotated[
        Literal["table", "json"], typer.Option("--format", help="JSON has every group and every shift.")
    ] = "table",
    quiet: Quiet = False,
) -> None:
    """Test a model on its own panel: false alarms, and estimates that move.

    Refits with the outcome shifted in time, so that any effect found is false. Then compares the estimates
    with those from other folds, other windows and a plain within regression.

    \b
    Examples:
      orthopanel audit sales.yaml
      orthopanel audit sales.yaml --shifts 50 --format json
      orthopanel audit sales.yaml --set model.window=13
    """
    # Refits run in parallel, so each keeps to one thread.
    limit_threads(1)
    from orthopanel.config.loading import load_config

    messages: Messages = context.obj
    messages.quiet = quiet
    settings = load_config(config, overrides or [])
    from orthopanel.auditing.running import Effort, audit_file
    from orthopanel_cli.display.audit import audit_lines
    from orthopanel_cli.display.progress import open_progress

    with open_progress(messages) as progress:
        report = audit_file(settings, Effort(shifts, workers, in_processes=True), progress)
    if output_format == "json":
        print_document(json.dumps(report, indent=2) + "\n")
    else:
        print_lines(audit_lines(report))
    messages.notices(report["notes"], report["warnings"])
