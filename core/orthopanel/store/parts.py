"""Partitions on disk: a stage's finished rows, and the pieces of a panel that is being dealt."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any

import polars as pl

from orthopanel.runtime.workspace import Part
from orthopanel.store.writing import write_file, writing


@dataclass(frozen=True)
class FolderParts:
    folder: Path
    keep_in_memory: bool

    def put(self, name: str, frame: pl.DataFrame) -> Part:
        path = self.folder / f"{name}.parquet"
        # Logarithms and residuals do not compress. One row group is read back without a copy.
        options: dict[str, Any] = {
            "compression": "uncompressed",
            "statistics": False,
            "row_group_size": max(frame.height, 1),
        }
        write_file(path, lambda temporary: frame.write_parquet(temporary, **options))
        return Part(frame.height, path, frame if self.keep_in_memory else None)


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
