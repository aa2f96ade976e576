"""From a process to the table that a user would hold, and the truth about the rows that a fit uses."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats
from orthopanel.simulation.process import BASELINE, Process, run

OVERALL = "overall"


@dataclass(frozen=True)
class Simulated:
    """One draw of a scenario.

    frame: the data, as a user would hold them.
    config: the model, for `orthopanel.fit`.
    true_effects: `treatment`, `by`, `group`, `truth`: the mean of K′β over the rows that have their lags.
    true_coefficients: `treatment`, `term`, `truth`. The baseline is the effect at K = 0.
    true_residuals: for the same rows in the frame's order, the unit and time columns and each
        `<column>_residual`: the outcome or treatment less its mean given the controls and the past.
        A count has none.
    true_responses: with horizons, the keys of `true_effects`, `horizon`, `kind` and `truth`.
    true_event_study: in an event study, `treatment`, `since` and `truth`.
    plan: where the data hold a price test, its plan.
    """

    frame: pl.DataFrame
    config: dict[str, Any]
    true_effects: pl.DataFrame
    true_coefficients: pl.DataFrame
    true_residuals: pl.DataFrame
    true_responses: pl.DataFrame | None = None
    true_event_study: pl.DataFrame | None = None
    plan: pl.DataFrame | None = None


@dataclass(frozen=True)
class Scenario:
    name: str
    description: str
    draw: Callable[[np.random.Generator], Simulated]


def observe(process: Process) -> Simulated:
    """Run the process. A treatment that the config makes from other columns stays out of the data."""
    paths = run(process)
    present = process.observed & (process.grid.period >= 0)
    data = process.config["data"]
    used = present & np.roll(present, 1, axis=0) if data.get("lags") else present

    names = list(process.coefficients)
    derived = [*data.get("derive", {}), *(f"{name}_others" for name in data.get("others_mean", {}))]
    key_names = [*data.get("unit", []), *([data["time"]] if "time" in data else [])]
    keys = {name: process.columns[name] for name in key_names}
    treatments = {
        name: path for name, path in zip(names, paths.treatments, strict=True) if name not in derived
    }
    residuals = {
        f"{name}_residual": path for name, path in zip(names, paths.treatment_residuals, strict=True)
    }
    columns = keys | {"y": paths.outcome} | treatments | process.heterogeneity.columns | process.columns
    effects = pl.DataFrame(
        list(_effect_rows(process, paths.effects, used)), ["treatment", "by", "group", "truth"], orient="row"
    )
    terms = [BASELINE, *process.heterogeneity.terms]
    coefficients = [
        (name, term, process.coefficients[name].get(term, 0.0)) for name in names for term in terms
    ]
    return Simulated(
        frame=_table(columns, present),
        config={section: settings for section, settings in process.config.items() if settings},
        true_effects=effects,
        true_coefficients=pl.DataFrame(coefficients, ["treatment", "term", "truth"], orient="row"),
        true_residuals=_table(keys | {"y_residual": paths.outcome_residual} | residuals, used),
        true_responses=_lasting_responses(process, effects),
    )


def _lasting_responses(process: Process, effects: pl.DataFrame) -> pl.DataFrame | None:
    """The response h periods into a lasting change, at each of the config's horizons.

    The one-off responses to an effect θ₀ are θ₁ = (inertia − borrowed) θ₀ + carryover, and then
    θ_h = inertia · θ_{h−1}. Their sum is θ₀ + θ₁ (1 − inertia^h) / (1 − inertia).
    """
    horizons = process.config["model"].get("horizons")
    if not horizons:
        return None
    carried = dict(zip(process.coefficients, process.carryover, strict=False))
    effect, inertia = pl.col("truth"), process.inertia
    second = (inertia - process.borrowed) * effect + pl.col("treatment").replace_strict(carried, default=0.0)
    steps = pl.DataFrame({"horizon": np.arange(horizons + 1), "kind": "lasting"})
    return effects.join(steps, how="cross", maintain_order="left_right").select(
        pl.exclude("truth"), truth=effect + second * (1 - inertia ** pl.col("horizon")) / (1 - inertia)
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
