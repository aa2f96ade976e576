"""`orthopanel init`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from orthopanel.errors import ConfigError
from orthopanel_cli.commands.options import reading_overrides
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import print_lines, printable


def init(
    context: typer.Context,
    data: Annotated[
        list[str] | None,
        typer.Argument(metavar="DATA", help="A file, a folder or a glob. Several are joined."),
    ] = None,
    unit: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Identifies a unit. Repeat it for several.")
    ] = None,
    time: Annotated[str | None, typer.Option(metavar="COLUMN", help="The period or date.")] = None,
    outcome: Annotated[str | None, typer.Option(metavar="COLUMN", help="What is affected.")] = None,
    treatment: Annotated[str | None, typer.Option(metavar="COLUMN", help="What has the effect.")] = None,
    cross_section: Annotated[bool, typer.Option("--cross-section", help="The rows have no time.")] = False,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The config to write.", readable=False)
    ] = Path("orthopanel.yaml"),
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key of data.read or data.calendar."),
    ] = None,
    reshape: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Copy a wide sheet to FILE, a row for each period.", readable=False
        ),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Ask nothing, even on a terminal.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
    example: Annotated[bool, typer.Option("--example", help="Copy the sample data instead.")] = False,
) -> None:
    """Look at a file, and write a commented config that runs.

    \b
    Examples:
      orthopanel init --example
      orthopanel init sales.csv
      orthopanel init sales.csv products.csv stores.csv
      orthopanel init sales.csv --unit store --unit product --time week
      orthopanel init survey.dta --outcome wealth --treatment eligible
    """
    from orthopanel_cli.display.text import typed_path

    flags = {"unit": unit, "time": time, "outcome": outcome, "treatment": treatment}
    given = {role: [v] if isinstance(v, str) else v for role, v in flags.items() if v is not None}
    if example:
        if data or given or overrides or cross_section or reshape:
            raise ConfigError("--example brings its own data and model. It takes only --output and --force.")
        _copy_example(output, force)
    elif not data:
        raise ConfigError("Name a data file, or start from the teaching sample: orthopanel init --example")
    elif reshape:
        if len(data) > 1 or given or cross_section:
            raise ConfigError(
                "--reshape copies one sheet, and proposes nothing. It takes only --set and --force."
            )
        _reshape(data[0], reshape, reading_overrides(overrides, ("read",)), force)
        return
    elif cross_section and time is not None:
        raise ConfigError("--cross-section means that there is no --time. Give one of them.")
    else:
        given |= {"time": []} if cross_section else {}
        reading = reading_overrides(overrides, ("read", "calendar"))
        may_ask = not yes and sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()
        _propose(data, output, given, reading, force, may_ask, context.obj)
    steps = [printable(f"  orthopanel {command} {typed_path(output)}") for command in ("check", "run")]
    print_lines(["Next:", *steps])


def _copy_example(output: Path, force: bool) -> None:
    from orthopanel.starter.example import copy_example
    from orthopanel_cli.display.text import facts

    meanings = (
        "A teaching sample of weekly grocery sales",
        "The samples' columns, and credit",
        "The grocer's products today, with made-up costs",
        "Made-up rules for pricing them",
        "A made-up chain's sales, with promotions and costs",
        "A config for the grocery sample",
    )
    paths = copy_example(output, force)
    print_lines(
        [*facts([(printable(str(path)), text) for path, text in zip(paths, meanings, strict=True)]), ""]
    )


def _reshape(data: str, output: Path, reading: dict[str, Any], force: bool) -> None:
    from orthopanel._base.notices import name_some
    from orthopanel.starter.drafting import write_long
    from orthopanel_cli.display.text import typed_path

    rows, columns = write_long(data, output, reading, force)
    lines = [
        f"Wrote {output}: {rows:,} rows of {name_some(columns, 12)}.",
        "Next, with any other table that holds prices or products:",
        f"  orthopanel init {typed_path(output)}",
    ]
    print_lines([printable(line) for line in lines])


def _propose(
    data: list[str],
    output: Path,
    given: dict[str, list[str]],
    reading: dict[str, Any],
    force: bool,
    may_ask: bool,
    messages: Messages,
) -> None:
    from orthopanel.starter.drafting import draft_config, write_checked
    from orthopanel_cli.display.findings import panel_facts
    from orthopanel_cli.display.progress import working_on
    from orthopanel_cli.display.proposed import ask_for_columns, proposal_lines
    from orthopanel_cli.display.text import facts

    draft = draft_config(data, output, given, reading, force, ask_for_columns if may_ask else None)
    print_lines([*proposal_lines(draft.tables, draft.proposal), ""])
    with working_on("check", messages) as progress:
        report = write_checked(draft, output, progress)
    print_lines([*facts(panel_facts(report)), ""])
    messages.notices(report["notes"], [*report["warnings"], *map(asdict, draft.proposal.warnings)])
    print_lines([printable(f"Wrote {output}. Its comments list other candidates.")])
