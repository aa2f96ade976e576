"""Partitions on disk: a stage's finished rows, and the pieces of a panel that is being partitioned."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any

import polars as pl

from orthopanel._base.frames import gathered
from orthopanel.runtime.workspace import Key, Part
from orthopanel.store.writing import write_file, writing


@dataclass(frozen=True)
class FolderParts:
    folder: Path
    keep_in_memory: bool

    def put(self, name: str, frame: pl.DataFrame, keys: Sequence[Key] = ()) -> Part:
        path = self.folder / f"{name}.parquet"
        # Logarithms and residuals do not compress. One row group is read back without a copy.
        options: dict[str, Any] = {
            "compression": "uncompressed",
            "statistics": False,
            "row_group_size": max(frame.height, 1),
        }
        whole = pl.DataFrame([*(gathered(_coded(key.values), key.rows) for key in keys), *frame])
        if any(key.values.dtype == pl.String for key in keys):
            options["metadata"] = _metadata_of([*(key.values for key in keys), *frame])
        write_file(path, lambda temporary: whole.write_parquet(temporary, **options))
        return Part(frame.height, path, frame if self.keep_in_memory else None, bool(keys))


def _coded(values: pl.Series) -> pl.Series:
    """Parquet holds text as codes in any case. Given codes, the writer need not hash every row."""
    return values.cast(pl.Categorical(pl.Categories.random())) if values.dtype == pl.String else values


def _metadata_of(columns: list[pl.Series]) -> dict[str, str]:
    """That of a file of these columns. It has readers take their codes for plain text."""
    empty = BytesIO()
    pl.DataFrame([column.head(0) for column in columns]).write_parquet(empty)
    return pl.read_parquet_metadata(BytesIO(empty.getvalue()))


@dataclass
class SpillFile:
    """Arrow IPC pieces, end to end in one file, so that there are few files."""

    path: Path
    # Each piece's offset and size.
    pieces: list[tuple[int, int]] = field(default_factory=list)

    @classmethod
    def numbered(cls, folder: Path, number: int) -> "SpillFile":
        # A task that Dask repeats must not write to the file of its first attempt.
        return cls(folder / f"{number:05d}-{uuid.uuid4().hex[:8]}.spill")

    def append(self, frame: pl.DataFrame) -> None:
        buffer = BytesIO()
        frame.write_ipc_stream(buffer)
        with writing(self.path):
            if not self.pieces:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                self.pieces.append((file.tell(), file.write(buffer.getbuffer())))

    def only(self, places: Sequence[int]) -> "SpillFile":
        return SpillFile(self.path, [self.pieces[place] for place in places])

    def load(self) -> pl.DataFrame:
        frames = []
        with self.path.open("rb") as file:
            for offset, size in self.pieces:
                file.seek(offset)
                frames.append(pl.read_ipc_stream(file.read(size)))
        return pl.concat(frames, rechunk=True)
