"""The Python interface."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orthopanel.config.loading import apply_overrides, load_config, parse_config, with_absolute_paths
from orthopanel.config.models import Config
from orthopanel.errors import ConfigError, OrthopanelWarning
from orthopanel.progress import Progress
from orthopanel.results import Prices, Results

if TYPE_CHECKING:
    import polars as pl

    from orthopanel.comparing.comparison import Comparison
    from orthopanel.experiments.planning import ExperimentPlan

Settings = Mapping[str, Any] | Config
RunOrFolder = Results | str | PathLike[str]


def fit(frame: Any, config: Settings, *, learner: Any = None, progress: Progress | None = None) -> Results:
    """Estimate effects from a Polars, pandas or Arrow table. Nothing is written.

    `config` is a dict or a `Config` with the settings of a config file, but without `data.path`. `learner` is
    any scikit-learn estimator, or `{"treatment": ..., "outcome": ...}`. A dict may also give it as
    `first_stage.learner`. Each of the results' warnings is raised as an `OrthopanelWarning`.
    """
    from orthopanel.pipeline.in_memory import fit_frame

    if isinstance(config, Mapping) and isinstance(first_stage := config.get("first_stage"), Mapping):
        given = first_stage.get("learner")
        if hasattr(given, "fit") or isinstance(given, Mapping):
            if learner is not None:
                raise ConfigError("The learner is given twice: as an argument, and as first_stage.learner.")
            learner = given
            config = {**config, "first_stage": {k: v for k, v in first_stage.items() if k != "learner"}}
    results = fit_frame(frame, parse_config(config), learner, progress or Progress())
    _warn(results.warnings)
    return results


def run(
    config: str | PathLike[str] | Settings,
    *,
    output: str | PathLike[str] | None = None,
    overrides: Sequence[str] = (),
    force: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Run a config file as `orthopanel run` does. `overrides` are `key.path=value` strings.

    A dict or a `Config` may take the file's place. Its paths start at the working directory, and it needs an
    `output`, here or among its settings.
    """
    from orthopanel.pipeline.runner import output_folder, run_config

    settings = _naming_data(config, overrides)
    if isinstance(config, str | PathLike):
        folder = output_folder(Path(config), settings, None if output is None else Path(output))
    elif named := output or settings.output:
        folder = Path(named).absolute()
    else:
        raise ConfigError("run needs an output folder when its settings come from no file. Pass output.")
    results = run_config(settings, folder, force=force, progress=progress).results
    assert results is not None
    _warn(results.warnings)
    return results


def audit(
    source: Any,
    config: Settings | None = None,
    *,
    shifts: int | None = None,
    overrides: Sequence[str] = (),
    workers: int | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Test a model on its own panel, and return what `orthopanel audit --format json` prints.

    `source` is a config file or a `Config`, as for `run`; or a table, with its settings in `config`.
    `shifts` is the number of placebo refits, and `workers` the most refits to run at once.
    """
    from orthopanel.auditing.running import Effort, audit_file, audit_frame

    effort, progress = Effort(shifts, workers), progress or Progress()
    if isinstance(source, str | PathLike | Config):
        if config is not None:
            raise ConfigError("audit takes a config file alone. Change its settings with overrides.")
        report = audit_file(_naming_data(source, overrides), effort, progress)
    elif isinstance(config, Mapping | Config):
        report = audit_frame(source, parse_config(apply_overrides(config, overrides)), effort, progress)
    else:
        raise ConfigError("audit takes the path of a config file, or a table and a dict of settings.")
    _warn(report["warnings"])
    return report


def load(folder: str | PathLike[str]) -> Results:
    """The results of a finished run. Its warnings were raised when it ran, and are not raised again."""
    from orthopanel.store.stored import load_results

    return load_results(Path(folder))


def compare(
    *runs: RunOrFolder | Sequence[RunOrFolder] | Mapping[str, RunOrFolder],
    names: Sequence[str] | None = None,
    by: str | None = None,
) -> "Comparison":
    """Set runs side by side, as `orthopanel compare` does. Each is measured against the first.

    `runs` are results or run folders: one by one, in one list, or in one dict under their names. With `by`,
    only the overall effects and that column's groups are compared.
    """
    from orthopanel.comparing.comparison import compare_runs

    given: Sequence[Any] = runs
    if len(runs) == 1 and isinstance(runs[0], Mapping):
        given, names = list(runs[0].values()), names or list(runs[0])
    elif len(runs) == 1 and isinstance(runs[0], list | tuple):
        given = runs[0]
    for each in given:
        if not isinstance(each, Results | str | PathLike):
            raise ConfigError(f"compare takes results or run folders, not a {type(each).__name__}.")
    return compare_runs([each if isinstance(each, Results) else load(each) for each in given], names, by)


def predict(results: Results | str | PathLike[str], frame: Any, *, shrunk: bool = False) -> "pl.DataFrame":
    """Each row of a table with its effect and interval, one block of rows for each treatment.

    `shrunk` adds the shrunk estimate of the row's group, and its interval.
    """
    from orthopanel.apply.prediction import predict_source

    prediction = predict_source(*_with_source(results, frame), shrunk)
    _warn(each.record() for each in prediction.warnings)
    return prediction.frame


def price(
    results: Results | str | PathLike[str],
    frame: Any = None,
    *,
    price: str | None = None,
    units: str | None = None,
    cost: str | None = None,
    new_price: str | None = None,
    change: float | str | None = None,
    rules: Mapping[str, Any] | str | PathLike[str] | None = None,
    where: str | None = None,
    assume_logs: bool = False,
    experiment: Mapping[str, Any] | str | PathLike[str] | None = None,
) -> Prices:
    """Evaluate a plan for a table of today's prices, or recommend one, as `orthopanel price` does.

    Without `frame`, the rows are the run's own units. `price`, `units`, `cost` and `new_price` name columns,
    and the first two default to each unit's regular price and usual sales in the run. `change` is a share or
    text such as "-10%". `rules` is a dict or a YAML file. `experiment` is what `read_experiment` returned, or
    its JSON file.
    """
    from orthopanel.pricing.planning import make_prices
    from orthopanel.pricing.price_list import PriceColumns
    from orthopanel.pricing.request import Request

    request = Request(
        PriceColumns(price, units, cost, new_price), change, rules, where, assume_logs, experiment
    )
    results = results if isinstance(results, Results) else load(results)
    prices = make_prices(results, None if frame is None else _with_source(results, frame)[1], request)
    _warn(prices.warnings)
    return prices


def plan_experiment(
    source: Any,
    config: Settings | None = None,
    *,
    by: str,
    step: float | str = "5%",
    periods: int = 8,
    where: str | None = None,
    start: Any = None,
    seed: int = 0,
    prices: Any = None,
    overrides: Sequence[str] = (),
    assume_logs: bool = False,
) -> "ExperimentPlan":
    """Draw the arms of a price test, as `orthopanel experiment plan` does. Nothing is written.

    `source` and `config` are as for `audit`. `prices` is what `price` returned or wrote: only the items with
    a row marked `test` then move.
    """
    from orthopanel.experiments.planning import PlanRequest, make_plan

    request = PlanRequest(by, step, periods, where, start, seed, prices)
    plan = make_plan(*_settings_and_table(source, config, overrides), request, assume_logs)
    _warn(plan.warnings)
    return plan


def read_experiment(
    source: Any,
    plan: Any,
    config: Settings | None = None,
    *,
    overrides: Sequence[str] = (),
    assume_logs: bool = False,
) -> dict[str, Any]:
    """Read a price test, and return what `orthopanel experiment read` writes as JSON.

    `source` and `config` are as for `audit`. `plan` is a file, a table, or what `plan_experiment` returned.
    """
    from orthopanel.experiments.reading import read_test

    record = read_test(*_settings_and_table(source, config, overrides), plan, assume_logs)
    _warn(record["warnings"])
    return record


def _settings_and_table(source: Any, config: Settings | None, overrides: Sequence[str]) -> tuple[Config, Any]:
    """The table is None where the settings name the data."""
    if isinstance(source, str | PathLike | Config | Mapping) and config is None:
        return _naming_data(source, overrides), None
    if isinstance(source, str | PathLike | Config) or not isinstance(config, Mapping | Config):
        raise ConfigError("Give the path of a config file alone, or a table and a dict of settings.")
    return parse_config(apply_overrides(config, overrides)), source


def _naming_data(config: str | PathLike[str] | Settings, overrides: Sequence[str]) -> Config:
    """The settings of a file or of an object, with `data.path` and the other paths made absolute."""
    if isinstance(config, Mapping | Config):
        return with_absolute_paths(config, overrides, "config", Path.cwd())
    return load_config(Path(config), overrides)


def _with_source(results: Results | str | PathLike[str], frame: Any) -> tuple[Results, Any]:
    """The results, and the frame opened as their run read its own data."""
    from orthopanel.data.sources import frame_source

    results = results if isinstance(results, Results) else load(results)
    return results, frame_source(frame, parse_config(results.config).data.read)


def _warn(records: Iterable[Mapping[str, str]]) -> None:
    """Only this module raises them, at the caller's line. Commands and refits call the layers below it."""
    for record in records:
        warnings.warn(OrthopanelWarning(record["message"], record["code"]), stacklevel=3)
