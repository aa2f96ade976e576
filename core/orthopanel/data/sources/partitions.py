"""A file together with the columns that its hive-style folders give it."""

from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from orthopanel.config.reading import ReadOptions
from orthopanel.data.sources.evidence import Evidence
from orthopanel.data.sources.table import RawTable


class PartitionedTable(RawTable):
    def __init__(self, inner: RawTable, values: Mapping[str, str | None], options: ReadOptions) -> None:
        super().__init__(inner.name)
        self._inner = inner
        # Some writers store the column in the file too, and there it has its true type.
        self._values = {name: value for name, value in values.items() if name not in inner.dtypes}
        self.rows, self.notes, self.faults = inner.rows, inner.notes, inner.faults
        self.column_notes, self.value_labels = inner.column_notes, inner.value_labels
        self.dtypes = inner.dtypes | dict.fromkeys(self._values, pl.String())
        self.evidence = dict(inner.evidence)
        for name, value in self._values.items():
            self.evidence[name] = Evidence(expects_point=True)
            self.evidence[name].observe(pl.Series([value], dtype=pl.String), options)

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        stored = [column for column in columns if column not in self._values]
        return self._extend(self._inner.read(stored) if stored else pl.DataFrame(height=self.rows), columns)

    def head(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        stored = [column for column in columns if column not in self._values]
        return (
            self._extend(self._inner.head(stored, rows), columns) if stored else super().head(columns, rows)
        )

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        if stored := [column for column in columns if column not in self._values]:
            frames = self._inner.batches(stored, rows)
        else:
            frames = (pl.DataFrame(height=min(rows, self.rows - at)) for at in range(0, self.rows, rows))
        return (self._extend(frame, columns) for frame in frames)

    def _extend(self, frame: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
        return frame.hstack(
            [
                pl.Series(name, [value], dtype=pl.String).new_from_index(0, frame.height)
                for name, value in self._values.items()
                if name in columns
            ]
        )
