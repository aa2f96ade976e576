"""Arrow IPC, as a file (Feather) or as a stream."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa

from orthopanel.data.sources.arrow import describe_columns, to_frame
from orthopanel.data.sources.table import RawTable


def open_ipc(file: Path) -> RawTable:
    with file.open("rb") as raw:
        start = raw.read(6)
        raw.seek(-min(8, file.stat().st_size), os.SEEK_END)
        end = raw.read()
    if start.startswith(b"FEA1"):
        from pyarrow import feather

        from orthopanel.data.sources.frames import ArrowTable

        return ArrowTable(feather.read_table(str(file)), str(file))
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


class IpcTable(RawTable):
    def __init__(self, file: Path, is_stream: bool) -> None:
        super().__init__(str(file))
        self._open = pa.ipc.open_stream if is_stream else pa.ipc.open_file
        self._is_stream = is_stream
        with pa.OSFile(self.name) as raw:
            schema = self._open(raw).schema
        self._names: list[str] = schema.names
        describe_columns(self, schema)
        self.rows = sum(batch.num_rows for batch in self._record_batches([0]))

    def _record_batches(self, fields: list[int]) -> Iterator[Any]:
        with pa.OSFile(self.name) as raw:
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
