"""The commands on panels with known truth: `simulate` and `calibrate`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from orthopanel.errors import ConfigError, DataError
from orthopanel_cli.commands.options import (
    ListScenarios,
    Overrides,
    Quiet,
    ScenarioName,
    Seed,
    TableOrJson,
    Workers,
    messages_of,
    print_result,
)
from orthopanel_cli.streams import print_lines, printable
from orthopanel_cli.tuning import limit_threads


def simulate(
    scenario: ScenarioName = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="The folder to write into.", readable=False),
    ] = None,
    seed: Seed = 0,
    list_scenarios: ListScenarios = False,
) -> None:
    """Write a panel whose true effects are known, and its config.

    \b
    Examples:
      orthopanel simulate --list
      orthopanel simulate shocks --output sim --seed 3
      orthopanel run sim/config.yaml
    """
    from orthopanel.simulation.writing import CONFIG, write_simulation
    from orthopanel_cli.display.calibration import scenario_lines
    from orthopanel_cli.display.text import typed_path

    if list_scenarios:
        print_lines(scenario_lines())
        return
    if scenario is None:
        raise ConfigError("Name a scenario. 'orthopanel simulate --list' shows them.")
    if output is None:
        raise ConfigError("Name the folder to write into with --output.")
    simulated, paths = write_simulation(scenario, seed, output)
    lines = [
        f"Simulated {simulated.frame.height:,} rows, and wrote:",
        *(f"  {path}" for path in paths),
        "Next:",
        f"  orthopanel run {typed_path(output / CONFIG)}",
    ]
    print_lines([printable(line) for line in lines])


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
        TableOrJson, typer.Option("--format", help="JSON also scores each row.")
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
    messages = messages_of(context, quiet)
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
    print_result(output_format, calibration.to_dict(), lambda: calibration_lines(calibration))
    for note in calibration.notes:
        messages.warning(note, "calibration")
    for failure, count in list(calibration.failures.items())[:5]:
        messages.warning(f"{count:,} failed with: {failure}", "replications_failed")
