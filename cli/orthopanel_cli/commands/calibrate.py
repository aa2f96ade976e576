"""`orthopanel calibrate`."""

import json
import time
from typing import Annotated, Literal

import typer

from orthopanel.errors import ConfigError, DataError
from orthopanel_cli.commands.options import ListScenarios, Overrides, Quiet, ScenarioName, Seed, Workers
from orthopanel_cli.messages import Messages
from orthopanel_cli.streams import print_document, print_lines
from orthopanel_cli.threads import limit_threads


def calibrate(
    context: typer.Context,
    scenario: ScenarioName = None,
    replications: Annotated[
        int, typer.Option(min=1, max=1_000_000, metavar="N", help="How many panels to draw and fit.")
    ] = 200,
    seed: Seed = 0,
    overrides: Overrides = None,
    workers: Workers = None,
    output_format: Annotated[
        Literal["table", "json"], typer.Option("--format", help="JSON also scores each row.")
    ] = "table",
    quiet: Quiet = False,
    list_scenarios: ListScenarios = False,
) -> None:
    """Repeat a scenario; report bias, interval width and coverage.

    \b
    Examples:
      orthopanel calibrate --list
      orthopanel calibrate shocks --replications 500
      orthopanel calibrate shocks --set inference.cluster=none --format json
    """
    # Replications run in parallel, so each keeps to one thread.
    limit_threads(1)
    from orthopanel.simulation.calibration import calibrate_in_parallel
    from orthopanel_cli.display.calibration import calibration_lines, scenario_lines
    from orthopanel_cli.display.progress import working_on

    if list_scenarios:
        print_lines(scenario_lines())
        return
    if scenario is None:
        raise ConfigError("Name a scenario. 'orthopanel calibrate --list' shows them.")
    messages: Messages = context.obj
    messages.quiet = quiet
    started = time.monotonic()
    with working_on("calibrate", messages) as progress:
        calibration = calibrate_in_parallel(
            scenario,
            replications,
            seed,
            overrides or [],
            workers,
            lambda done: progress.advance("replications", done, replications),
        )
    messages.progress(
        "finished", f"Fitted {replications:,} replications in {time.monotonic() - started:.1f} s."
    )
    if calibration.failed_share == 1:
        raise DataError(f"Every replication failed: {next(iter(calibration.failures))}")
    if output_format == "json":
        print_document(json.dumps(calibration.to_dict(), indent=2) + "\n")
    else:
        print_lines(calibration_lines(calibration))
    for note in calibration.notes:
        messages.warning(note, "calibration")
    for failure, count in list(calibration.failures.items())[:5]:
        messages.warning(f"{count:,} failed with: {failure}", "replications_failed")
