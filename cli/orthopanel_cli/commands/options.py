"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config file.", readable=False)]
RunFolder = Annotated[
    Path, typer.Argument(metavar="RUN_DIR", help="The output folder of a finished run.", readable=False)
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, as in folds.count=5. Repeatable."),
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print no progress or notes. Warnings remain.")]
Seed = Annotated[int, typer.Option("--seed", min=0, metavar="N", help="Seeds the simulated data.")]
ListScenarios = Annotated[bool, typer.Option("--list", help="List the scenarios.")]


def _scenario_names(incomplete: str) -> list[str]:
    from orthopanel.simulation.scenarios import SCENARIOS

    return list(SCENARIOS)


ScenarioName = Annotated[
    str | None,
    typer.Argument(metavar="SCENARIO", help="A name from --list.", autocompletion=_scenario_names),
]
