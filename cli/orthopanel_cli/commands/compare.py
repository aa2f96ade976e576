"""`orthopanel compare`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from orthopanel_cli.commands.options import print_result
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import print_document


def compare(
    context: typer.Context,
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="RUN_DIR RUN_DIR...",
            help="Finished runs. Each is measured against the first.",
            readable=False,
        ),
    ],
    output_format: Annotated[
        Literal["table", "csv", "latex", "json"],
        typer.Option("--format", help="CSV and JSON keep every digit."),
    ] = "table",
    names: Annotated[
        list[str] | None,
        typer.Option("--name", metavar="NAME", help="A run's heading; one for each. Default: its folder's."),
    ] = None,
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The overall effect and this column's groups alone.")
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Every group and whole names in the table.")
    ] = False,
) -> None:
    """Set runs side by side, with the groups that moved and the settings that differ.

    \b
    Examples:
      orthopanel compare runs/last_week runs/this_week
      orthopanel compare runs/plain runs/controls --by overall --format latex > table.tex
    """
    from orthopanel.comparing.comparison import compare_runs
    from orthopanel.store.stored import load_results
    from orthopanel_cli.display.comparison import comparison_lines

    messages: Messages = context.obj
    comparison = compare_runs([load_results(folder) for folder in folders], names or None, by)
    summary = comparison.summary
    if output_format in ("csv", "latex"):
        print_document(comparison.to_csv() if output_format == "csv" else comparison.to_latex())
    else:
        print_result(output_format, summary, lambda: comparison_lines(summary, everything))
    messages.notices(summary["notes"], [])
    for run in summary["runs"]:
        for warning in run["warnings"]:
            messages.warning(f"{run['name']}: {warning['message']}", warning["code"])
