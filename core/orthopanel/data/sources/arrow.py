"""Read Arrow data: tables in memory, Feather files and IPC streams.

Columns are converted to Polars one at a time, so that one of an unsupported type harms no other.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa

from orthopanel.data.sources.dtypes import PERIOD_TYPE
from orthopanel.data.sources.s3 import DataFile, file_size
from orthopanel.data.sources.table import MemoryTable, RawTable


def _stand_in(kind: Any) -> Any:
    """A type that Polars takes, for those it does not."""
    if isinstance(kind, pa.BaseExtensionType):
        return _stand_in(kind.storage_type)
    if pa.types.is_decimal(kind) and (kind.precision > 38 or kind.scale < 0):
        return pa.large_string()
    if pa.types.is_decimal(kind):
        return pa.decimal128(max(kind.precision, kind.scale), kind.scale)
    if pa.types.is_dictionary(kind):
        is_text = kind.value_type in (pa.string(), pa.large_string(), pa.string_view())
        return kind if is_text else _stand_in(kind.value_type)
    return kind


def to_series(name: str, values: Any) -> pl.Series:
    original, kind = values.type, _stand_in(values.type)
    series = pl.Series(name, values if kind == original else values.cast(kind))
    has_fraction = pa.types.is_decimal(original) and original.scale != 0
    return series.cast(pl.Float64) if has_fraction and series.dtype == pl.String else series


def to_frame(batch: Any, columns: Sequence[str]) -> pl.DataFrame:
    return pl.DataFrame({name: to_series(name, batch.column(name)) for name in columns})


def _dtype_of(field: Any) -> pl.DataType:
    # Arrow gives a Period its own type only where pandas has been loaded, and otherwise a tag.
    is_period = getattr(field.type, "extension_name", None) == PERIOD_TYPE
    if is_period or (field.metadata or {}).get(b"ARROW:extension:name") == PERIOD_TYPE.encode():
        about = (
            field.type.__arrow_ext_serialize__() if is_period else field.metadata[b"ARROW:extension:metadata"]
        )
        return pl.Extension(PERIOD_TYPE, pl.Int64(), about.decode())
    return to_series(field.name, pa.nulls(0, field.type)).dtype


def describe_columns(table: RawTable, schema: Any) -> None:
    table.refuse_repeats(schema.names)
    for field in schema:
        try:
            if pa.types.is_union(field.type) or pa.types.is_run_end_encoded(field.type):
                raise TypeError
            table.dtypes[field.name] = _dtype_of(field)
        except (TypeError, pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException):
            table.dtypes[field.name] = pl.Object()
            table.faults[field.name] = f"its type, {field.type}, cannot be read. Store it as numbers or text"


class ArrowTable(MemoryTable):
    def __init__(self, table: Any, name: str) -> None:
        super().__init__(name)
        self._table = table
        self.rows = table.num_rows
        describe_columns(self, table.schema)

    def column(self, name: str) -> pl.Series:
        return to_series(name, self._table.column(name))


def open_ipc(file: DataFile) -> RawTable:
    with file.open("rb") as raw:
        start = raw.read(6)
        raw.seek(-min(8, file_size(file)), os.SEEK_END)
        end = raw.read()
    if start.startswith(b"FEA1"):
        from pyarrow import feather

        with _native(file) as raw:
            return ArrowTable(feather.read_table(raw), str(file))
    is_stream = start != b"ARROW1"
    table = IpcTable(file, is_stream)
    if is_stream and end != b"\xff\xff\xff\xff\0\0\0\0":
        # The marker is optional. A cut inside a batch is refused above, but one between two cannot be seen.
        table.note(
            "no_end_marker",
            f"the Arrow stream has no end marker. If it should hold more than {table.rows:,} rows, it was "
            "cut short: write it again.",
        )
    return table


@contextmanager
def _native(file: DataFile) -> Iterator[Any]:
    if isinstance(file, Path):
        with pa.OSFile(str(file)) as raw:
            yield raw
    else:
        with file.open("rb") as raw:
            yield pa.PythonFile(raw, "r")


class IpcTable(RawTable):
    def __init__(self, file: DataFile, is_stream: bool) -> None:
        super().__init__(str(file))
        self._open = pa.ipc.open_stream if is_stream else pa.ipc.open_file
        self._file, self._is_stream = file, is_stream
        with _native(file) as raw:
            schema = self._open(raw).schema
        self._names: list[str] = schema.names
        describe_columns(self, schema)
        self.rows = sum(batch.num_rows for batch in self._record_batches([0]))

    def _record_batches(self, fields: list[int]) -> Iterator[Any]:
        with _native(self._file) as raw:
            reader = self._open(raw, options=pa.ipc.IpcReadOptions(included_fields=fields))
            if self._is_stream:
                yield from reader
            else:
                yield from map(reader.get_batch, range(reader.num_record_batches))

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        for batch in self._record_batches(sorted(self._names.index(column) for column in columns)):
            # Nothing else checks the offsets in a damaged file before they are followed.
            batch.validate(full=True)
            for start in range(0, batch.num_rows, rows):
                yield to_frame(batch.slice(start, rows), columns)
