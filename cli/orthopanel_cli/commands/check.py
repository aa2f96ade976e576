"""`orthopanel check`."""

import json
from typing import Annotated, Literal

import typer

from orthopanel_cli.commands.options import ConfigFile, Overrides, Quiet
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import print_document, print_lines
from orthopanel_cli.threads import follow_settings


def check(
    context: typer.Context,
    config: ConfigFile,
    overrides: Overrides = None,
    output_format: Annotated[
        Literal["table", "json"], typer.Option("--format", help="For people, or for programs.")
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

    messages: Messages = context.obj
    messages.quiet = quiet
    settings = load_config(config, overrides or [])
    follow_settings(settings.execution)
    from orthopanel.pipeline.checking import check_config
    from orthopanel_cli.display.checked import checked_lines

    with working_on("check", messages) as progress:
        report = check_config(settings, progress)
    if output_format == "json":
        print_document(json.dumps(report, indent=2) + "\n")
    else:
        print_lines(checked_lines(report))
    messages.notices(report["notes"], report["warnings"])
