"""`orthopanel predict`."""

from dataclasses import asdict
from typing import Annotated

import typer

from orthopanel_cli.commands.options import Quiet, ReadOverrides, RunFolder, TableOutput, reading_overrides
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import print_lines, printable


def predict(
    context: typer.Context,
    folder: RunFolder,
    data: Annotated[str, typer.Argument(metavar="DATA", help="New rows: a file, a folder or a glob.")],
    output: TableOutput,
    overrides: ReadOverrides = None,
    shrunk: Annotated[
        bool, typer.Option("--shrunk", help="Add each group's shrunk estimate and its interval.")
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Give each new row its effect and interval, from a finished run.

    DATA needs only the columns that the effect depends on.

    \b
    Example:
      orthopanel predict runs/sales new_products.csv --output elasticities.csv
    """
    from orthopanel.apply.prediction import predict_source
    from orthopanel.apply.table_files import check_destination, open_like_run, write_table
    from orthopanel.store.stored import load_results
    from orthopanel_cli.display.grid import counted

    messages: Messages = context.obj
    messages.quiet = quiet
    read_options = reading_overrides(overrides, ("read",)).get("read", {})
    results = load_results(folder)
    check_destination(output, data, results, folder)
    source = open_like_run(results, data, read_options)
    prediction = predict_source(results, source, shrunk)
    write_table(prediction.frame, output)
    messages.notices(map(asdict, source.notes), map(asdict, prediction.warnings))
    print_lines([printable(f"Wrote {counted(prediction.frame.height, 'row')} to {output}")])
