"""Finds each row's partner in a joined table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from orthopanel.config.models import Data
from orthopanel.config.reading import CalendarOptions
from orthopanel.data.columns.groupings import MISSING_LABEL, as_text
from orthopanel.data.expressions import Program, Scope, matching_keys
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import match_column
from orthopanel.errors import DataError

# Named so that no user's column collides with them.
_KEY, _ROW, _PLACE = "__key", "__row", "__place"


@dataclass(frozen=True)
class JoinKeys:
    """Gives the rows of either table keys of one type."""

    ours: list[Program]
    theirs: list[Program]

    @classmethod
    def of(cls, left: RowSource, right: RowSource, by: Mapping[str, str], key: str, data: Data) -> "JoinKeys":
        ours = Scope(left, {name: name for name in by}, data.calendar)
        theirs = Scope(
            right, {name: name for name in by.values()}, CalendarOptions(order=data.calendar.order)
        )
        if data.time and (time := match_column(data.time, by)):
            ours.mark_time(time)
        pairs = [matching_keys(key, (ours, name), (theirs, by[name])) for name in by]
        return cls([pair[0] for pair in pairs], [pair[1] for pair in pairs])

    @property
    def names(self) -> list[str]:
        return [f"{_KEY}{place}" for place in range(len(self.ours))]

    def with_ours(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.hstack(
            [each.run(frame).alias(name) for each, name in zip(self.ours, self.names, strict=True)]
        )

    def with_theirs(self, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Rows are numbered too. Those without a key are left out, since they match nothing."""
        done = 0
        for frame in frames:
            keys = [each.run(frame).alias(name) for each, name in zip(self.theirs, self.names, strict=True)]
            yield frame.hstack(keys).with_row_index(_ROW, done + 1).drop_nulls(self.names)
            done += frame.height


@dataclass(frozen=True)
class JoinIndex:
    """Some or all of the other table's rows, with their keys."""

    rows: pl.DataFrame
    keys: list[str]

    def refuse_repeats(self, key: str, source: str, columns: Sequence[str]) -> None:
        """A row with two partners would be counted twice."""
        if self.rows.select(self.keys).n_unique() < self.rows.height:
            repeats = self.rows.filter(self.rows.select(self.keys).is_duplicated())
            first = repeats.join(repeats.head(1), on=self.keys, how="semi", maintain_order="left")
            raise DataError(
                f"{key}: {source} repeats a key: {describe_key(first, columns, 0)} is in rows "
                f"{first[_ROW][0]:,} and {first[_ROW][1]:,} of its data. Add the column that tells them "
                "apart to `by`, or remove the repeats."
            )

    def find(self, frame: pl.DataFrame) -> pl.Series:
        """Each row's place among `rows`, or null."""
        places = self.rows.select(self.keys).with_row_index(_PLACE)
        return frame.select(self.keys).join(places, on=self.keys, how="left", maintain_order="left")[_PLACE]


def describe_key(frame: pl.DataFrame, columns: Iterable[str], row: int) -> str:
    values = {name: as_text(frame.get_column(name).slice(row, 1))[0] for name in columns}
    return ", ".join(f"{name}={MISSING_LABEL if value is None else value}" for name, value in values.items())
