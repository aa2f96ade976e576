"""`orthopanel show`."""

from typing import Annotated, Any, Literal

import typer

from orthopanel import exports
from orthopanel.errors import ConfigError, did_you_mean
from orthopanel.results import TABLES, Results
from orthopanel_cli.commands.options import RunFolder
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import print_document, print_lines

_TABLE_NAMES = [*TABLES, "residuals"]
_EXPORTS = {
    "csv": exports.as_csv,
    "json": exports.as_json,
    "markdown": exports.as_markdown,
    "latex": exports.as_latex,
}
# A page has no space for these. CSV and JSON carry them.
_DETAILS = {"p_value", "effective_clusters", "bound_low", "bound_high", "robustness_value"}
_DETAILS |= {"treatment_low", "treatment_high", "p_minus_one", "robust_gap_low", "robust_gap_high"}
# On a page, only if some row has one.
_REMARKS = ("note", "warnings", "shrunk", "shrunk_low", "shrunk_high")


def show(
    context: typer.Context,
    folder: RunFolder,
    output_format: Annotated[
        Literal["table", "csv", "json", "markdown", "latex"],
        typer.Option("--format", help="CSV and JSON keep every column and digit."),
    ] = "table",
    table: Annotated[
        str,
        typer.Option(metavar="NAME", help=f"{', '.join(_TABLE_NAMES)}.", autocompletion=lambda: _TABLE_NAMES),
    ] = "effects",
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Every group of this column, and no others.")
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Every row and whole names, even on a terminal.")
    ] = False,
    columns: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="These columns, in this order.")
    ] = None,
) -> None:
    """Print a finished run's effects, or another of its tables.

    \b
    Examples:
      orthopanel show runs/sales --by category
      orthopanel show runs/sales --format csv > effects.csv
      orthopanel show runs/sales --table coefficients --format latex
    """
    from orthopanel.store.stored import load_results
    from orthopanel_cli.display.estimates import stored_table

    messages: Messages = context.obj
    table = _one_of(table.replace("-", "_"), _TABLE_NAMES, "--table")
    results = load_results(folder)
    names, rows = _read(results, table)
    if by is not None:
        if "by" not in names:
            raise ConfigError(
                f"--by applies to effects, differences and responses. The table {table} has no groups."
            )
        by = _one_of(by, list(dict.fromkeys(row["by"] for row in rows)), "--by")
        rows = [row for row in rows if row["by"] == by]
    chosen = columns and [_one_of(name.strip(), names, "--columns") for name in columns.split(",")]
    if output_format == "table":
        print_lines(stored_table(results, table, chosen or None, rows, everything, every_row=by is not None))
    else:
        if output_format in ("markdown", "latex") and "p_adjusted" in names:
            unused = {name for name in _REMARKS if not any(row.get(name) for row in rows)}
            names = [name for name in names if name not in _DETAILS | unused]
        print_document(_EXPORTS[output_format](chosen or names, rows))
    messages.notices([], results.warnings)


def _read(results: Results, table: str) -> tuple[list[str], list[dict[str, Any]]]:
    # These two come without Polars, which would double the time.
    if table in ("effects", "contrasts") and (rows := results.records(table)):
        return list(rows[0]), rows
    frame = results.item(table)
    return frame.columns, frame.to_dicts()


def _one_of(name: str, known: list[str], flag: str) -> str:
    if name not in known:
        choices = f" The choices are: {', '.join(known)}." if known else " The table is empty."
        raise ConfigError(f"{flag}: there is no '{name}'.{did_you_mean(name, known)}{choices}")
    return name
