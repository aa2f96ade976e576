"""Draw the rows of a few units from a stream of batches, whatever the sizes of the batches."""

from collections.abc import Sequence

import polars as pl

# Enough to see a fault in one row of a thousand, and few enough to check in hundredths of a second.
SAMPLE_ROWS = 40_000
# Of more sale lines than this only every nth is looked at, so that busy units leave room for others.
_MOST_LINES = 400_000
_DRAW = "__draw"


class RowsToCheck:
    """The first `SAMPLE_ROWS` rows, once the units are put in the order of their hashes."""

    def __init__(self, unit: Sequence[str], lines: int = 0) -> None:
        """`lines` is the number of sale lines to come. Without it, no row of a drawn unit is passed over."""
        self._unit, self._stride = unit, max(-(-lines // _MOST_LINES), 1)
        self._seen = 0
        self._kept: pl.DataFrame | None = None

    def add(self, batch: pl.DataFrame) -> None:
        first, self._seen = -self._seen % self._stride, self._seen + batch.height
        batch = batch.gather_every(self._stride, first) if self._stride > 1 else batch
        keys = [batch.get_column(name) for name in self._unit] or [pl.zeros(batch.height, eager=True)]
        # A category's code depends on the order in which it was first read.
        keys = [key.cast(pl.String) if key.dtype == pl.Categorical else key for key in keys]
        batch = batch.hstack([pl.DataFrame(keys).hash_rows().alias(_DRAW)])
        if self._kept is not None:
            if self._kept.height == SAMPLE_ROWS:
                batch = batch.filter(batch[_DRAW] < self._kept[_DRAW][-1])
            batch = pl.concat([self._kept, batch])
        order = batch.select(pl.arg_sort_by(_DRAW, maintain_order=True)).to_series()
        self._kept = batch[order.head(SAMPLE_ROWS)]

    @property
    def rows(self) -> pl.DataFrame:
        """Unit by unit, and within a unit in the order of the source."""
        return pl.DataFrame() if self._kept is None else self._kept.drop(_DRAW)
