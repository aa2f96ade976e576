"""Which rows may be dependent: the clustering asked for, or the one `auto` picks."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from orthopanel._base.arrays import Ints
from orthopanel.config.models import Config
from orthopanel.design.reader import Arrays, cluster_key

# With fewer clusters, Student's quantile alone makes intervals more than 12% wider.
ENOUGH_CLUSTERS = 12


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


def choose_clustering(config: Config, rows: int, units: int, periods: int) -> list[Dimension]:
    """Scores are uncorrelated over time, so clustering by period allows any dependence between units."""
    data, asked = config.data, config.inference.cluster
    time, unit = Dimension("time", data.time or ""), Dimension("unit", " × ".join(data.unit))
    if isinstance(asked, list):
        return [
            time if name == data.time else unit if [name] == data.unit else Dimension("column", name)
            for name in asked
        ]
    if asked != "auto":
        return [{"none": ROWS, "time": time, "unit": unit}[asked]]
    if data.time and periods >= ENOUGH_CLUSTERS and rows > periods:
        return [time]
    return [unit] if ENOUGH_CLUSTERS <= units < rows else [ROWS]


def as_setting(dimensions: list[Dimension]) -> str | list[str]:
    """The value of `inference.cluster` that gives this clustering."""
    if len(dimensions) == 1 and dimensions[0].kind != "column":
        return "none" if dimensions[0] == ROWS else dimensions[0].kind
    return [dimension.name for dimension in dimensions]
