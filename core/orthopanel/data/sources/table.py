"""One file or frame, before its types are normalised and it is joined to others."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.data.sources.evidence import Evidence
from orthopanel.errors import DataError, OrthopanelError

SCAN_ROWS = 500_000


class Table(ABC):
    rows: int

    def __init__(self, name: str) -> None:
        self.name = name
        self.dtypes: dict[str, pl.DataType] = {}
        # Columns that arrive as text whose type is still to be decided, over all files together.
        self.evidence: dict[str, Evidence] = {}
        # Why a column cannot be read. That matters only once it is asked for.
        self.faults: dict[str, str] = {}
        self.notes: list[Notice] = []

    @abstractmethod
    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        """The rows in order, in frames of roughly `rows` rows or fewer."""

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.concat(self.batches(columns, SCAN_ROWS), rechunk=False)

    def head(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        frames = []
        for frame in self.batches(columns, rows):
            frames.append(frame)
            if sum(map(len, frames)) >= rows:
                break
        return pl.concat(frames).head(rows)

    def use_codes(self, columns: Sequence[str]) -> None:  # noqa: B027
        """Give these columns as numbers, in a format that has both numbers and labels for them."""

    def note(self, code: str, message: str) -> None:
        self.notes.append(Notice(code, message))

    def refuse_repeats(self, names: Sequence[str]) -> None:
        seen: set[str] = set()
        for name in names:
            if name in seen:
                self.faults[name] = "the name is given to more than one column. Rename all but one"
            seen.add(name)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Reports a reader's failure as a DataError. Readers raise all manner of things on damaged files."""
    try:
        yield
    except (OrthopanelError, MemoryError):
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        if isinstance(error, OSError) and error.strerror:
            raise DataError(f"Cannot read {name}: {error.strerror}.") from error
        lines = str(error).strip().splitlines() or [type(error).__name__]
        cause = "".join(filter(str.isprintable, lines[0][:200])).rstrip(".")
        raise DataError(f"Cannot read {name}: {cause}. It may be truncated or corrupt.") from error
