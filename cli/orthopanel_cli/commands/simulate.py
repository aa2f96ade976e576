"""`orthopanel simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from orthopanel.errors import ConfigError
from orthopanel_cli.commands.options import ListScenarios, ScenarioName, Seed
from orthopanel_cli.streams import print_lines, printable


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
    from orthopanel_cli.display.paths import typed_path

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
