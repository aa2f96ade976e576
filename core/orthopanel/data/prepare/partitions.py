"""Deals rows by their keys into parts that each fit in memory."""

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
class _Held:
    frames: list[pl.DataFrame] = field(default_factory=list)

    def append(self, frame: pl.DataFrame) -> None:
        self.frames.append(frame)

    def load(self) -> pl.DataFrame:
        return pl.concat(self.frames)

    def only(self, places: Sequence[int]) -> "_Held":
        return _Held([self.frames[place] for place in places])


@dataclass(frozen=True)
class Room:
    """How much memory the work may take, and where the rest can wait."""

    memory: float = float("inf")
    spill: Callable[[int], Spill] | None = None
    _numbers: Iterator[int] = field(default_factory=count)

    def rows_in_a_part(self, schema: Iterable[pl.DataType]) -> int:
        row_bytes = sum(24 if dtype == pl.String else 8 for dtype in schema)
        return max(int(min(self.memory / _WORKING_COPIES, _LARGEST_PART_BYTES) / row_bytes), 1)

    def shelf(self, on_disk: bool) -> Spill:
        return self.spill(next(self._numbers)) if on_disk and self.spill else _Held()

    def deal(self, frames: Iterable[pl.DataFrame], keys: Sequence[str], parts: int) -> dict[int, Spill]:
        """Rows with equal keys share a part, and keep their order. Empty parts are absent."""
        shelves: dict[int, Spill] = {}
        for frame in frames:
            pieces = {(0,): frame}
            if parts > 1 and keys:
                part = (frame.select(keys).hash_rows() % parts).cast(pl.UInt32).alias("__part")
                pieces = frame.with_columns(part).partition_by("__part", as_dict=True, include_key=False)
            for (number,), piece in pieces.items():
                if piece.height:
                    if number not in shelves:
                        shelves[number] = self.shelf(on_disk=parts > 1)
                    shelves[number].append(piece)
        return dict(sorted(shelves.items()))
