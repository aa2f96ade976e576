"""Parquet. Polars reads local files that fit in memory; PyArrow streams the rest, and verifies checksums."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, count
from pathlib import Path
from typing import Any

import polars as pl

from orthopanel.data.sources.dtypes import POLARS_FAILURES
from orthopanel.data.sources.s3 import S3Object, StoreError
from orthopanel.data.sources.table import SCAN_ROWS, FileRowGroup, RawTable, UnseenInput, first_rows

_BUFFER_BYTES = 1 << 20
# For each column of an object: enough to hide the wait for a store, and little where few rows are wanted.
_REQUEST_BYTES, _HEAD_REQUEST_BYTES = 1 << 22, 1 << 16
_SMALL_FILE_BYTES = 1 << 27
# Each chunk loads the whole of the row groups that it touches, and a file may have only one.
_MOST_CHUNKS = 16
# Polars decodes a row group twice as fast as PyArrow does, but reads the whole footer again for each.
_MOST_SLICES = 1_000
# A page's header in Thrift: its type, two sizes and, as a fourth integer, a checksum.
# A comma before it would make it the header inside a header, which also starts with four integers.
_CHECKED_PAGE = re.compile(
    rb"\x15(?<!,\x15)[\x00\x04\x06](?:\x15[\x80-\xff]{0,4}[\x00-\x7f]){3}[\x1c\x3c\x4c]"
)
# Some writers leave dictionaries unchecked, and by default none is as long as this.
_FIRST_PAGES_BYTES = 1 << 21


class ParquetTable(RawTable):
    def __init__(self, file: Path) -> None:
        super().__init__(str(file))
        self._file, self._stamp = file.absolute(), _stamp(file)
        self._scan = pl.scan_parquet(file.absolute(), glob=False, hive_partitioning=False)
        self._arrow_only: set[str] = set()
        try:
            self.dtypes = dict(self._scan.collect_schema())
            self.rows = self._scan.select(pl.len()).collect().item()
            self._widen_int96()
            if _has_checksums(file):
                self._arrow_only = set(self.dtypes)
            if any(isinstance(dtype, pl.Decimal) and dtype.precision > 38 for dtype in self.dtypes.values()):
                raise pl.exceptions.ComputeError("decimals wider than Polars can hold")
        except POLARS_FAILURES:
            # One exotic or repeated column stops Polars. If the file is damaged, PyArrow says so.
            from orthopanel.data.sources.arrow import describe_columns

            self.dtypes = {}
            with self._open("us") as parquet:
                describe_columns(self, parquet.schema_arrow)
                self.rows = parquet.metadata.num_rows
            self._arrow_only = set(self.dtypes)

    def _widen_int96(self) -> None:
        """INT96 reaches years that nanoseconds cannot. Polars clips those; PyArrow can use microseconds."""
        suspects = [name for name, dtype in self.dtypes.items() if dtype == pl.Datetime("ns", None)]
        if not suspects or "ARROW:schema" in pl.read_parquet_metadata(self._file):
            return
        ticks = _by_name(self.dtypes, suspects).to_physical()
        clipped = ((ticks == 2**63 - 1) | (ticks == -(2**63))).any()
        if any(self._scan.select(clipped).collect(engine="streaming").row(0)):
            with self._open("us") as parquet:
                self._arrow_only = {
                    column.path for column in parquet.schema if column.physical_type == "INT96"
                }
            self.dtypes |= {name: pl.Datetime("us") for name in suspects if name in self._arrow_only}

    def _open(self, int96_unit: str) -> Any:
        return _parquet_file(self._file, int96_unit)

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        frame = self._with_polars(columns, self._scan)
        return super().read(columns) if frame is None else frame

    def chunks(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        rows *= max(math.ceil(self.rows / rows / _MOST_CHUNKS), 1)
        for start in range(0, self.rows, rows):
            frame = self._with_polars(columns, self._scan.slice(start, rows))
            if frame is None:
                yield super().read(columns).slice(start)
                return
            yield frame

    def head(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        # Polars loads a whole row group, however few rows are wanted, but spares the import of PyArrow.
        is_small = self._file.stat().st_size <= _SMALL_FILE_BYTES
        frame = self._with_polars(columns, self._scan.head(rows)) if is_small else None
        return super().head(columns, rows) if frame is None else frame

    def _with_polars(self, columns: Sequence[str], scan: pl.LazyFrame) -> pl.DataFrame | None:
        """None if these columns need PyArrow."""
        if self._arrow_only.isdisjoint(columns):
            try:
                return scan.select(_by_name(self.dtypes, columns)).collect()
            except pl.exceptions.ComputeError as error:
                if "not yet supported" not in str(error).lower():
                    raise
        return None

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        return self._batches(None, columns, rows)

    def row_groups(self) -> list[FileRowGroup]:
        with self._open("us") as parquet:
            return _row_groups(parquet.metadata)

    def row_group_batches(
        self, group: FileRowGroup, columns: Sequence[str], rows: int
    ) -> Iterator[pl.DataFrame]:
        if _stamp(self._file) != self._stamp:
            raise UnseenInput(f"{self.name} changed while it was being read. Run again.")
        is_small = group.rows <= SCAN_ROWS and self.rows <= _MOST_SLICES * group.rows
        frame = self._with_polars(columns, self._scan.slice(group.start, group.rows)) if is_small else None
        return self._batches([group.number], columns, rows) if frame is None else iter([frame])

    def _batches(self, groups: list[int] | None, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        units = {getattr(self.dtypes[column], "time_unit", None) for column in columns}
        with self._open("ns" if "ns" in units else "us") as parquet:
            yield from _frames(parquet, groups, columns, rows)


class ParquetObject(RawTable):
    """A Parquet file in a store. Only its footer, and the pages of the columns that are read, are fetched."""

    def __init__(self, file: S3Object) -> None:
        from orthopanel.data.sources.arrow import describe_columns

        super().__init__(str(file))
        self._file, self.is_remote = file, not file.is_kept
        self._footer: Any = None
        with self._open() as parquet:
            describe_columns(self, parquet.schema_arrow)
            self._footer, self.rows = parquet.metadata, parquet.metadata.num_rows

    @contextmanager
    def _open(self, request_bytes: int = _REQUEST_BYTES) -> Iterator[Any]:
        with self._file.random_access() as content:
            # Whether INT96 would fit in nanoseconds is not known without fetching it.
            yield _parquet_file(content, "us", request_bytes, self._footer)

    def head(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        with self._open(_HEAD_REQUEST_BYTES) as parquet:
            return first_rows(_frames(parquet, None, columns, rows), rows)

    def chunks(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        return self.batches(columns, rows)

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        with self._open() as parquet:
            yield from _frames(parquet, None, columns, rows)

    def row_groups(self) -> list[FileRowGroup]:
        return _row_groups(self._footer)

    def row_group_batches(
        self, group: FileRowGroup, columns: Sequence[str], rows: int
    ) -> Iterator[pl.DataFrame]:
        try:
            with self._open() as parquet:
                yield from _frames(parquet, [group.number], columns, rows)
        except StoreError as error:
            # A worker may lack the credentials, or the network, that the driver has.
            raise UnseenInput(error) from None


def _parquet_file(
    content: Any, int96_unit: str, buffer_bytes: int = _BUFFER_BYTES, footer: Any = None
) -> Any:
    import pyarrow.parquet as pq

    return pq.ParquetFile(
        content,
        metadata=footer,
        buffer_size=buffer_bytes,
        pre_buffer=False,
        coerce_int96_timestamp_unit=int96_unit,
        page_checksum_verification=True,
    )


def _row_groups(footer: Any) -> list[FileRowGroup]:
    sizes = [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
    return list(map(FileRowGroup, count(), accumulate(sizes, initial=0), sizes))


def _frames(
    parquet: Any, groups: list[int] | None, columns: Sequence[str], rows: int
) -> Iterator[pl.DataFrame]:
    """PyArrow decodes page by page, so memory stays bounded even if the file is one row group."""
    from orthopanel.data.sources.arrow import to_frame

    for group in groups or range(parquet.num_row_groups):
        for batch in parquet.iter_batches(min(rows, 4 * SCAN_ROWS), [group], list(columns)):
            yield to_frame(batch, columns)


def _stamp(file: Path) -> tuple[int, int] | None:
    """Another machine may have no such file, or an older copy at the same path."""
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _has_checksums(file: Path) -> bool:
    """The footer does not say. A false match only hands the file to PyArrow."""
    with file.open("rb") as raw:
        return _CHECKED_PAGE.search(raw.read(_FIRST_PAGES_BYTES)) is not None


def _by_name(dtypes: dict[str, pl.DataType], columns: Sequence[str]) -> pl.Expr:
    # By position, because Polars takes names such as * and ^a$ for patterns.
    positions = {name: position for position, name in enumerate(dtypes)}
    return pl.nth([positions[name] for name in columns])
