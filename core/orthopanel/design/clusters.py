"""Which rows may be dependent: the clustering asked for, or the one `auto` picks."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from orthopanel._base.arrays import Ints
from orthopanel.config.models import Config
from orthopanel.design.reader import Arrays, cluster_key

# With fewer clusters, Student's quantile alone makes intervals more than 12% wider.
ENOUGH_CLUSTERS = 12
# With fewer effective clusters, an interval is over twice as wide as its true error would make it.
FEWEST_EFFECTIVE = 4


@dataclass(frozen=True)
class Dimension:
    """One way of grouping rows. `row` leaves each row on its own."""

    kind: Literal["row", "time", "unit", "column"]
    name: str = ""

    def codes(self, arrays: Arrays) -> Ints:
        """Each row's cluster."""
        if self.kind == "column":
            return arrays.codes[cluster_key(self.name)]
        return {"time": arrays.period, "unit": arrays.unit}.get(self.kind, np.arange(arrays.count))

    @property
    def within_partitions(self) -> bool:
        """Whether every cluster lies inside one partition."""
        return self.kind in ("row", "unit")


ROWS = Dimension("row")


def units_of(config: Config) -> Dimension:
    """Return the clustering in which each unit is a cluster."""
    return Dimension("unit", " × ".join(config.data.unit))


def choose_clustering(config: Config, rows: int, units: int, periods: int) -> list[Dimension]:
    """Turn `inference.cluster` into one or two dimensions, for a panel of this size.

    `auto` starts with periods where there are enough, since they allow any dependence between units.
    Otherwise it takes units, or failing that leaves each row on its own.
    """
    data, asked = config.data, config.inference.cluster
    time, unit = Dimension("time", data.time or ""), units_of(config)
    if isinstance(asked, list):
        return [
            time if name == data.time else unit if [name] == data.unit else Dimension("column", name)
            for name in asked
        ]
    if asked != "auto":
        return [{"none": ROWS, "time": time, "unit": unit}[asked]]
    if config.model.event_study:
        return [unit]
    if data.time and periods >= ENOUGH_CLUSTERS and rows > periods:
        return [time]
    return [unit] if ENOUGH_CLUSTERS <= units < rows else [ROWS]


def may_turn_to_units(config: Config, dimensions: list[Dimension], units: int) -> bool:
    """Whether `auto` chose periods, and the residuals may yet call for units."""
    return config.inference.cluster == "auto" and dimensions[0].kind == "time" and units >= ENOUGH_CLUSTERS


def explain_start(dimensions: list[Dimension]) -> str:
    """Why `auto` starts with this clustering."""
    if dimensions[0].kind == "time":
        return "Periods allow any dependence between units."
    lacking = f"There are not {ENOUGH_CLUSTERS} periods with several rows each"
    return f"{lacking}." if dimensions[0].kind == "unit" else f"{lacking}, nor as many such units."


def as_setting(dimensions: list[Dimension]) -> str | list[str]:
    """The value of `inference.cluster` that gives this clustering."""
    if len(dimensions) == 1 and dimensions[0].kind != "column":
        return "none" if dimensions[0] == ROWS else dimensions[0].kind
    return [dimension.name for dimension in dimensions]
