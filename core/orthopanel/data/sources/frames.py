"""Read frames that are already in memory: Polars, pandas and Arrow."""

import sys
from collections.abc import Sequence
from typing import Any

import polars as pl

from orthopanel.data.sources.table import MemoryTable, RawTable, SeriesTable
from orthopanel.errors import ConfigError, DataError


def frame_table(frame: Any, name: str) -> RawTable:
    if isinstance(frame, pl.DataFrame):
        table = SeriesTable(name)
        table.rows = frame.height
        for column in frame:
            table.add(column.name, column)
        return table
    if isinstance(frame, pl.LazyFrame):
        return LazyTable(frame, name)
    # A frame of either library means that the library is already imported.
    pandas, pyarrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    if pandas is not None and isinstance(frame, pandas.DataFrame):
        return PandasTable(frame, name)
    if pyarrow is not None and isinstance(frame, pyarrow.Table | pyarrow.RecordBatch):
        from orthopanel.data.sources.arrow import ArrowTable

        return ArrowTable(frame, name)
    raise ConfigError(f"The data must be a Polars, pandas or Arrow table, not {type(frame).__name__}.")


class LazyTable(MemoryTable):
    """Each read runs the query once, so that its columns agree even where the row order is not fixed."""

    def __init__(self, frame: pl.LazyFrame, name: str) -> None:
        super().__init__(name)
        self._frame = frame
        self.dtypes, self.rows = dict(frame.collect_schema()), frame.select(pl.len()).collect().item()

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        names = list(self.dtypes)
        return self._frame.select(pl.nth([names.index(name) for name in columns])).collect()


class PandasTable(MemoryTable):
    def __init__(self, frame: Any, name: str) -> None:
        super().__init__(name)
        self.rows = len(frame)
        stored = [(str(label), frame.iloc[:, position]) for position, label in enumerate(frame.columns)]
        self._values = dict(stored)
        index = []
        for level, label in enumerate(frame.index.names):
            values = frame.index.get_level_values(level).to_series()
            # set_index(drop=False) leaves the same values in both places.
            twin = self._values.get(str(label))
            if label is not None and (twin is None or not twin.array.equals(values.array)):
                index.append((str(label), values))
        self.refuse_repeats([label for label, _ in index + stored])
        self._values = dict(index + stored)
        for label, values in self._values.items():
            # Only the values say what an object column holds.
            sample = values if values.dtype == object else values.iloc[:0]
            try:
                self.dtypes[label] = _from_pandas(label, sample).dtype
            except DataError as error:
                self.dtypes[label], self.faults[label] = pl.Object(), str(error)

    def column(self, name: str) -> pl.Series:
        return _from_pandas(name, self._values[name])


def _from_pandas(name: str, values: Any) -> pl.Series:
    import pandas as pd
    import pyarrow as pa

    from orthopanel.data.sources.arrow import to_series

    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    elif isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    elif isinstance(values.dtype, pd.IntervalDtype):
        values = values.astype("string")
    elif isinstance(values.dtype, pd.CategoricalDtype):
        levels = _from_pandas(name, values.cat.categories.to_series())
        codes = pl.Series(values.cat.codes.to_numpy()).cast(pl.Int64).replace(-1, None)
        return levels.gather(codes)
    try:
        return to_series(name, pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError, pl.exceptions.PolarsError):
        present = values.dropna()
        if not all(isinstance(value, str | int | float) for value in present):
            raise DataError("it holds objects that are neither numbers nor text. Convert it") from None
        # Numbers among text, or integers past 64 bits: text holds them all.
        spelled = [
            None if absent else str(value) for value, absent in zip(values, values.isna(), strict=True)
        ]
        return pl.Series(name, spelled, dtype=pl.String)
