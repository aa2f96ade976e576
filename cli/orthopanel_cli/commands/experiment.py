"""The commands for a randomised price test: `experiment plan` and `experiment read`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from orthopanel.errors import ConfigError, OutputError
from orthopanel_cli.commands.options import (
    ConfigFile,
    Overrides,
    Quiet,
    TableOrJson,
    messages_of,
    print_result,
)
from orthopanel_cli.tuning import follow_settings

experiment = typer.Typer(
    name="experiment", help="Plan a randomised price test, or read one.", rich_markup_mode=None
)
AssumeLogs = Annotated[
    bool, typer.Option("--assume-logs", help="The config's columns are logarithms already.")
]
OutputFormat = Annotated[TableOrJson, typer.Option("--format", help="Of standard output.")]


@experiment.command()
def plan(
    context: typer.Context,
    config: ConfigFile,
    by: Annotated[str, typer.Option(metavar="COLUMN", help="What to assign to the arms, such as store.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="PLAN", help="A .csv file.", readable=False)
    ],
    step: Annotated[str, typer.Option(metavar="PERCENT", help="The cut and the rise.")] = "5%",
    periods: Annotated[int, typer.Option(min=1, metavar="N", help="The test's length.")] = 8,
    where: Annotated[
        str | None,
        typer.Option(metavar="CONDITION", help="Move only these rows, as in \"category = 'Tea'\"."),
    ] = None,
    prices: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Move only the items that this price list marks test.", readable=False
        ),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The first period. Default: the one after the data's last."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Seeds the draw of the arms.")] = 0,
    assume_logs: AssumeLogs = False,
    overrides: Overrides = None,
    output_format: OutputFormat = "table",
    quiet: Quiet = False,
) -> None:
    """Assign stores at random to a cut, no change and a rise.

    Says from the history what error to expect and what the test will cost, also for other steps and lengths.

    \b
    Examples:
      orthopanel experiment plan sales.yaml --by store --step 5% --periods 8 --output plan.csv
      orthopanel experiment plan sales.yaml --by store --prices prices.csv --output plan.csv
    """
    from orthopanel.config.loading import load_config

    if output.suffix.lower() != ".csv":
        raise ConfigError(f"--output {output}: the name must end in .csv.")
    messages, settings = messages_of(context, quiet), load_config(config, overrides or [])
    follow_settings(settings.execution)
    from orthopanel.apply.table_files import write_table
    from orthopanel.experiments.planning import PlanRequest, make_plan
    from orthopanel.store.destinations import inputs_of, refuse_among_inputs
    from orthopanel_cli.display.experiment import plan_lines

    inputs = [(config, "the config"), (prices, "the price list"), *inputs_of(settings.data.model_dump())]
    refuse_among_inputs(output, inputs)
    made = make_plan(settings, None, PlanRequest(by, step, periods, where, start, seed, prices), assume_logs)
    write_table(made.frame, output)
    print_result(output_format, made.summary, lambda: plan_lines(made.summary, output))
    messages.notices(made.summary["notes"], made.warnings)


@experiment.command()
def read(
    context: typer.Context,
    config: ConfigFile,
    plan: Annotated[
        Path, typer.Argument(metavar="PLAN", help="The arms, with change, start and end.", readable=False)
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .json file.", readable=False)
    ],
    assume_logs: AssumeLogs = False,
    overrides: Overrides = None,
    output_format: OutputFormat = "table",
    quiet: Quiet = False,
) -> None:
    """Give a test's elasticity, and check that it ran as planned.

    CONFIG's data must include the test's periods. Writes the result as JSON, and an HTML page beside it.

    \b
    Example:
      orthopanel experiment read sales.yaml plan.csv --output test.json
      orthopanel price runs/sales --cost cost --experiment test.json --output prices.csv
    """
    from orthopanel.config.loading import load_config

    if output.suffix.lower() != ".json":
        raise ConfigError(f"--output {output}: the name must end in .json.")
    messages, settings = messages_of(context, quiet), load_config(config, overrides or [])
    follow_settings(settings.execution)
    from orthopanel.experiments.reading import read_test
    from orthopanel.report.experiment import TITLE, result_page
    from orthopanel.store.destinations import inputs_of, refuse_among_inputs, write_together
    from orthopanel.store.writing import writing
    from orthopanel_cli.display.experiment import result_lines

    page = output.with_suffix(".html")
    for each in (output, page):
        refuse_among_inputs(
            each, [(config, "the config"), (plan, "the plan"), *inputs_of(settings.data.model_dump())]
        )
    with writing(page):
        if page.exists() and TITLE.encode() not in page.read_bytes()[:2000]:
            raise OutputError(
                f"The test's page would replace {page}, which is not one. Choose another --output."
            )
    record = read_test(settings, None, plan, assume_logs)
    document = (json.dumps(record, indent=2, allow_nan=False) + "\n").encode()
    html = result_page(record).encode(errors="backslashreplace")
    write_together(
        {output: lambda path: path.write_bytes(document), page: lambda path: path.write_bytes(html)}
    )
    print_result(output_format, record, lambda: result_lines(record, output, page))
    messages.notices(record["notes"], record["warnings"])
