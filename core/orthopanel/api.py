"""The Python interface."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orthopanel.config.loading import apply_overrides, load_config, parse_config
from orthopanel.errors import ConfigError
from orthopanel.progress import Progress
from orthopanel.results import Prices, Results

if TYPE_CHECKING:
    import polars as pl


def fit(
    frame: Any, config: Mapping[str, Any], *, learner: Any = None, progress: Progress | None = None
) -> Results:
    """Estimate effects from a Polars, pandas or Arrow table. Nothing is written.

    `config` holds the settings of a config file, without `data.path`. `learner` is any scikit-learn
    estimator, or `{"treatment": ..., "outcome": ...}`; it may also be given as `first_stage.learner`.
    """
    from orthopanel.pipeline.in_memory import fit_frame

    first_stage = config.get("first_stage") if isinstance(config, Mapping) else None
    if isinstance(first_stage, Mapping):
        given = first_stage.get("learner")
        if hasattr(given, "fit") or isinstance(given, Mapping):
            if learner is not None:
                raise ConfigError("The learner is given twice: as an argument, and as first_stage.learner.")
            learner = given
            config = {**config, "first_stage": {k: v for k, v in first_stage.items() if k != "learner"}}
    return fit_frame(frame, parse_config(config), learner, progress or Progress())


def run(
    config: str | PathLike[str],
    *,
    output: str | PathLike[str] | None = None,
    overrides: Sequence[str] = (),
    force: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Run a config file as `orthopanel run` does. `overrides` are `key.path=value` strings."""
    from orthopanel.pipeline.runner import output_folder, run_config

    settings = load_config(Path(config), overrides)
    folder = output_folder(Path(config), settings, None if output is None else Path(output))
    results = run_config(settings, folder, force=force, progress=progress).results
    assert results is not None
    return results


def audit(
    source: Any,
    config: Mapping[str, Any] | None = None,
    *,
    shifts: int | None = None,
    overrides: Sequence[str] = (),
    workers: int | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Test a model on its own panel, and return what `orthopanel audit --format json` prints.

    `source` is a config file, as for `run`; or a table, with its settings in `config`, as for `fit`.
    `shifts` is the number of placebo refits, and `workers` the most refits to run at once.
    """
    from orthopanel.auditing.running import Effort, audit_file, audit_frame

    effort, progress = Effort(shifts, workers), progress or Progress()
    if isinstance(source, str | PathLike):
        if config is not None:
            raise ConfigError("audit takes a config file alone. Change its settings with overrides.")
        return audit_file(load_config(Path(source), overrides), effort, progress)
    if not isinstance(config, Mapping):
        raise ConfigError("audit takes the path of a config file, or a table and a dict of settings.")
    return audit_frame(source, parse_config(apply_overrides(config, overrides)), effort, progress)


def load(folder: str | PathLike[str]) -> Results:
    """The results of a finished run."""
    from orthopanel.store.stored import load_results

    return load_results(Path(folder))


def predict(results: Results | str | PathLike[str], frame: Any, *, shrunk: bool = False) -> "pl.DataFrame":
    """Each row of a table with its effect and interval, one block of rows for each treatment.

    `shrunk` adds the shrunk estimate of the row's group, and its interval.
    """
    from orthopanel.apply.prediction import predict_frame

    return predict_frame(results if isinstance(results, Results) else load(results), frame, shrunk)


def price(
    results: Results | str | PathLike[str],
    frame: Any,
    *,
    price: str,
    units: str,
    cost: str | None = None,
    new_price: str | None = None,
    change: float | str | None = None,
    rules: Mapping[str, Any] | str | PathLike[str] | None = None,
    where: str | None = None,
    assume_logs: bool = False,
) -> Prices:
    """Evaluate a plan for a table of today's prices, or recommend one, as `orthopanel price` does.

    `price`, `units`, `cost` and `new_price` name columns. `change` is a share or text such as "-10%".
    `rules` is a dict or a YAML file.
    """
    from orthopanel.data.sources import frame_source
    from orthopanel.pricing.planning import Request, make_prices
    from orthopanel.pricing.price_list import PriceColumns

    results = results if isinstance(results, Results) else load(results)
    request = Request(PriceColumns(price, units, cost, new_price), change, rules, where, assume_logs)
    return make_prices(results, frame_source(frame, parse_config(results.config).data.read), request)
