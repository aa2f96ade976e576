"""The commands that apply a finished run to new rows: `predict` and `price`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from orthopanel_cli.commands.options import (
    Quiet,
    ReadOverrides,
    RunFolder,
    Strict,
    TableOrJson,
    TableOutput,
    fail_if_strict,
    messages_of,
    reading_overrides,
)
from orthopanel_cli.streams import print_document, print_lines, printable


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
    from orthopanel.report.formatting import counted
    from orthopanel.store.stored import load_results

    messages = messages_of(context, quiet)
    read_options = reading_overrides(overrides, ("read",)).get("read", {})
    results = load_results(folder)
    check_destination(output, data, results, folder)
    source = open_like_run(results, data, read_options)
    prediction = predict_source(results, source, shrunk)
    write_table(prediction.frame, output)
    messages.notices(map(asdict, source.notes), map(asdict, prediction.warnings))
    print_lines([printable(f"Wrote {counted(prediction.frame.height, 'row')} to {output}")])


def price(
    context: typer.Context,
    folder: RunFolder,
    output: TableOutput,
    data: Annotated[
        str | None,
        typer.Argument(metavar="[DATA]", help="One row for each thing to price. Default: the run's units."),
    ] = None,
    price: Annotated[
        str | None,
        typer.Option("--price", metavar="COLUMN", help="Today's price. Default: the regular price."),
    ] = None,
    units: Annotated[
        str | None,
        typer.Option("--units", metavar="COLUMN", help="Units sold in a period. Default: the usual sales."),
    ] = None,
    cost: Annotated[str | None, typer.Option(metavar="COLUMN", help="The cost of one unit.")] = None,
    new_price: Annotated[str | None, typer.Option(metavar="COLUMN", help="Evaluate these prices.")] = None,
    change: Annotated[
        str | None, typer.Option(metavar="PERCENT", help="Evaluate this change, such as -10%.")
    ] = None,
    rules: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Recommend prices under these YAML rules.", readable=False),
    ] = None,
    experiment: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Correct the elasticities by this result of 'experiment read'.",
            readable=False,
        ),
    ] = None,
    where: Annotated[
        str | None, typer.Option(metavar="CONDITION", help="Only these rows, as in 'week = 52'.")
    ] = None,
    assume_logs: Annotated[
        bool, typer.Option("--assume-logs", help="The run's columns were logarithms already.")
    ] = False,
    overrides: ReadOverrides = None,
    output_format: Annotated[
        TableOrJson, typer.Option("--format", help="Of the totals on standard output.")
    ] = "table",
    quiet: Quiet = False,
    strict: Strict = False,
) -> None:
    """Recommend prices from a finished run, or evaluate a plan.

    Writes each row's new price and its changes in units, revenue and profit, and an HTML summary beside them.

    \b
    Examples:
      orthopanel price runs/sales --cost cost --output prices.csv
      orthopanel price runs/sales today.csv --price price --units units --change -10% --output cut.csv
    """
    from orthopanel.apply.table_files import (
        check_destination,
        open_like_run,
        summary_page_path,
        write_with_page,
    )
    from orthopanel.pricing.planning import make_prices
    from orthopanel.pricing.price_list import PriceColumns
    from orthopanel.pricing.request import Request
    from orthopanel.report import render_prices
    from orthopanel.store.stored import load_results
    from orthopanel_cli.display.prices import price_lines

    messages = messages_of(context, quiet)
    read_options = reading_overrides(overrides, ("read",)).get("read", {})
    results = load_results(folder)
    check_destination(
        output, data, results, folder, [(rules, "the rules"), (experiment, "the test's result")]
    )
    page = summary_page_path(output, folder)
    request = Request(
        PriceColumns(price, units, cost, new_price), change, rules, where, assume_logs, experiment
    )
    prices = make_prices(results, open_like_run(results, data, read_options) if data else None, request)
    write_with_page(prices.frame, output, page, render_prices(prices))
    if output_format == "json":
        print_document(json.dumps(prices.summary, indent=2, allow_nan=False) + "\n")
    else:
        print_lines(
            [*price_lines(prices.summary), "", printable(f"Prices:  {output}"), printable(f"Summary: {page}")]
        )
    messages.notices(prices.summary["notes"], prices.warnings)
    fail_if_strict(strict, len(prices.warnings))
