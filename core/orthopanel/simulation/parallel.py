"""Spreads a scenario's replications over processes or a Dask cluster."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from orthopanel.config.loading import apply_overrides, parse_config
from orthopanel.config.models import Execution
from orthopanel.errors import ConfigError
from orthopanel.runtime.machine import thread_count
from orthopanel.runtime.processes import check_workers, open_map
from orthopanel.simulation.calibration import Calibration, calibrate
from orthopanel.simulation.scenarios import get_scenario


def calibrate_in_parallel(
    scenario: str,
    replications: int,
    seed: int,
    overrides: Sequence[str],
    workers: int | None,
    on_progress: Callable[[int], None],
) -> Calibration:
    """Workers inherit this process's environment, so limit the libraries' threads there first."""
    get_scenario(scenario)
    execution = _execution(overrides, workers)
    # Each fit is local, whatever carries the replications.
    for_each_fit = [*overrides, "execution.scheduler=null"]
    with open_map(execution, min(workers or thread_count(execution), replications)) as map_function:
        calibration = calibrate(scenario, replications, seed, for_each_fit, map_function, on_progress)
    return replace(calibration, overrides=list(overrides))


def _execution(overrides: Sequence[str], workers: int | None) -> Execution:
    given = apply_overrides({}, overrides).get("execution")
    execution = parse_config({"model": {"outcome": "y", "treatment": "d"}, "execution": given}).execution
    if execution.scheduler and execution.backend != "dask":
        raise ConfigError("execution.scheduler needs --set execution.backend=dask.")
    check_workers(execution, workers)
    return execution.model_copy(update={"threads": workers}) if workers else execution
