"""What a stage is given besides its inputs: workers, a place for rows, and a memory budget."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple, Protocol, TypeVar

import polars as pl

from orthopanel._base.arrays import Ints
from orthopanel._base.frames import gathered
from orthopanel.errors import DataError
from orthopanel.progress import Progress
from orthopanel.runtime.machine import give_back_memory

Item = TypeVar("Item")
Output = TypeVar("Output")
# Less than Python and its libraries take anyway.
ALWAYS_ALLOWED = 64e6


@dataclass(frozen=True)
class Part:
    """One partition's rows: in memory, in a Parquet file, or both."""

    rows: int
    path: Path | None = None
    frame: pl.DataFrame | None = None
    # Whether the file has keys that the frame lacks.
    has_keys: bool = False

    def load(self, columns: Sequence[str] | None = None) -> pl.DataFrame:
        names = None if columns is None else list(dict.fromkeys(columns))
        if self.frame is not None and (names or not self.has_keys):
            return self.frame if names is None else pl.DataFrame([self.frame.get_column(n) for n in names])
        assert self.path is not None
        return pl.read_parquet(self.path, columns=names, glob=False, hive_partitioning=False)


class Key(NamedTuple):
    """A column that tells a reader which row is which, and that no stage reads: values[rows]."""

    values: pl.Series
    rows: Ints


class PartStore(Protocol):
    """Keeps a stage's partitions."""

    def put(self, name: str, frame: pl.DataFrame, keys: Sequence[Key] = ()) -> Part: ...


class MemoryParts:
    def put(self, name: str, frame: pl.DataFrame, keys: Sequence[Key] = ()) -> Part:
        return Part(
            frame.height, frame=pl.DataFrame([*(gathered(key.values, key.rows) for key in keys), *frame])
        )


class Spill(Protocol):
    """Collects frames on disk while the source streams by."""

    def append(self, frame: pl.DataFrame) -> None: ...

    def load(self) -> pl.DataFrame: ...

    def only(self, places: Sequence[int]) -> "Spill":
        """The frames that were appended in these places."""


class Executor(Protocol):
    """Runs a function on each item and yields the results in order."""

    workers: int

    def map(self, function: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]: ...


@dataclass(frozen=True)
class Workspace:
    executor: Executor
    # For work on matrices that are already in this process.
    local: Executor
    memory_limit: int
    progress: Progress = field(default_factory=Progress)
    store: PartStore = field(default_factory=MemoryParts)
    # Set when this process is not to hold the rows; makes a numbered spill.
    spill: Callable[[int], Spill] | None = None
    partition_rows: int = 250_000

    @property
    def is_remote(self) -> bool:
        """Whether partitions are worked on in other processes."""
        return self.executor is not self.local

    @property
    def inline(self) -> "Workspace":
        """For rows that this process holds already. It reports no progress."""
        return replace(self, executor=self.local, progress=Progress())

    def map(
        self,
        task: str,
        function: Callable[[Item], Output],
        items: Sequence[Item],
        where: Literal["anywhere", "here", "inline"] = "anywhere",
    ) -> Iterator[Output]:
        """Results in order, computed by any worker, by this process's threads, or by this thread."""
        run = {"anywhere": self.executor.map, "here": self.local.map}.get(where)
        self.progress.advance(task, 0, len(items))
        for done, output in enumerate(run(function, items) if run else map(function, items), 1):
            self.progress.advance(task, done, len(items))
            yield output
            give_back_memory(self.memory_limit)

    def require_memory(self, size: float, purpose: str, remedy: str) -> None:
        if size > max(self.memory_limit, ALWAYS_ALLOWED):
            raise DataError(
                f"{purpose} would need about {format_size(size)} of memory, and the limit is "
                f"{format_size(self.memory_limit)} (execution.memory_limit). {remedy}"
            )


def format_size(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e6:.3g} MB"
