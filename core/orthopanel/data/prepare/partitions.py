"""Partition rows by a hash of their keys, so that each part of a join or an aggregate fits in memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count

import polars as pl

from orthopanel.runtime.workspace import Spill

# Grouping a part takes about this many times its own size.
_WORKING_COPIES = 6
# Larger parts are no quicker.
_LARGEST_PART_BYTES = 150e6


@dataclass
class _MemoryBuffer:
    frames: list[pl.DataFrame] = field(default_factory=list)

    def append(self, frame: pl.DataFrame) -> None:
        self.frames.append(frame)

    def load(self) -> pl.DataFrame:
        return pl.concat(self.frames)

    def only(self, places: Sequence[int]) -> "_MemoryBuffer":
        return _MemoryBuffer([self.frames[place] for place in places])


@dataclass(frozen=True)
class WorkingMemory:
    """The bytes that a join or an aggregate may use, and a maker of numbered spill files for the rest."""

    limit: float = float("inf")
    spill: Callable[[int], Spill] | None = None
    _numbers: Iterator[int] = field(default_factory=count)

    def rows_in_a_part(self, schema: Iterable[pl.DataType]) -> int:
        row_bytes = sum(24 if dtype == pl.String else 8 for dtype in schema)
        return max(int(min(self.limit / _WORKING_COPIES, _LARGEST_PART_BYTES) / row_bytes), 1)

    def keep(self, frame: pl.DataFrame, on_disk: bool) -> Spill:
        """A new buffer that holds `frame`: a spill file if that is asked for and there is a place for one."""
        buffer = self.spill(next(self._numbers)) if on_disk and self.spill else _MemoryBuffer()
        buffer.append(frame)
        return buffer

    def partition(self, frames: Iterable[pl.DataFrame], keys: Sequence[str], parts: int) -> dict[int, Spill]:
        """Rows with equal keys share a part, and keep their order. Empty parts are absent."""
        buffers: dict[int, Spill] = {}
        for frame in frames:
            pieces = {(0,): frame}
            if parts > 1 and keys:
                part = (frame.select(keys).hash_rows() % parts).cast(pl.UInt32).alias("__part")
                pieces = frame.with_columns(part).partition_by("__part", as_dict=True, include_key=False)
            for (number,), piece in pieces.items():
                if piece.height and number in buffers:
                    buffers[number].append(piece)
                elif piece.height:
                    buffers[number] = self.keep(piece, on_disk=parts > 1)
        return dict(sorted(buffers.items()))
