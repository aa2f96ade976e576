"""From a process to the table a user would hold, and the truth about the rows a fit uses."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats
from orthopanel.simulation.autoregression import Process, run
from orthopanel.simulation.simulated import BASELINE, OVERALL, Simulated


def observe(process: Process, derived: tuple[str, ...] = ()) -> Simulated:
    """Run the process. The `derived` treatments stay out of the data, because the config makes them."""
    paths = run(process)
    present = process.observed & (process.grid.period >= 0)
    used = present & np.roll(present, 1, axis=0) if process.grid.periods else present

    names = list(process.coefficients)
    data = process.config["data"]
    key_names = [*data.get("unit", []), *([data["time"]] if "time" in data else [])]
    keys = {name: process.columns[name] for name in key_names}
    treatments = {
        name: path for name, path in zip(names, paths.treatments, strict=True) if name not in derived
    }
    residuals = {
        f"{name}_residual": path for name, path in zip(names, paths.treatment_residuals, strict=True)
    }
    columns = keys | {"y": paths.outcome} | treatments | process.heterogeneity.columns | process.columns
    return Simulated(
        frame=_table(columns, present),
        config={section: settings for section, settings in process.config.items() if settings},
        true_effects=pl.DataFrame(
            list(_effect_rows(process, paths.effects, used)),
            schema=["treatment", "by", "group", "truth"],
            orient="row",
        ),
        true_coefficients=pl.DataFrame(
            list(_coefficient_rows(process)), schema=["treatment", "term", "truth"], orient="row"
        ),
        true_residuals=_table(keys | {"y_residual": paths.outcome_residual} | residuals, used),
    )


def cells_of(values: np.ndarray, chosen: Flags) -> np.ndarray:
    """The chosen cells, ordered by unit and then period."""
    return np.broadcast_to(values, chosen.shape).T[chosen.T]


def _table(columns: Mapping[str, np.ndarray], chosen: Flags) -> pl.DataFrame:
    return pl.DataFrame({name: cells_of(values, chosen) for name, values in columns.items()})


def _effect_rows(process: Process, effects: Floats, used: Flags) -> Iterator[tuple[str, str, str, float]]:
    for treatment, effect in zip(process.coefficients, effects, strict=True):
        yield treatment, OVERALL, "all", float(effect[used].mean())
        for by, labels in process.heterogeneity.groupings.items():
            for label in np.unique(labels):
                yield treatment, by, str(label), float(effect[used & (labels == label)].mean())


def _coefficient_rows(process: Process) -> Iterator[tuple[str, str, float]]:
    for treatment, beta in process.coefficients.items():
        for term in [BASELINE, *process.heterogeneity.terms]:
            yield treatment, term, beta.get(term, 0.0)
