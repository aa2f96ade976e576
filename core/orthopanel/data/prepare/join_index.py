"""Finds each row's partner in a joined table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import polars as pl

from orthopanel.config.models import Data
from orthopanel.config.reading import CalendarOptions
from orthopanel.data.columns.groupings import MISSING_LABEL, as_text
from orthopanel.data.expressions import Program, Scope, matching_keys
from orthopanel.data.rows import Rows
from orthopanel.data.sources import match_column
from orthopanel.errors import DataError

_PLACE = "place"


@dataclass(frozen=True)
class JoinIndex:
    our_keys: list[Program]
    # The other table's keys, and each one's row.
    table: pl.DataFrame

    @classmethod
    def of(cls, left: Rows, right: Rows, by: Mapping[str, str], key: str, data: Data) -> "JoinIndex":
        """Refuses a key that the other table repeats, since its rows would be counted twice."""
        ours = Scope(left, {name: name for name in by}, data.calendar)
        theirs = Scope(
            right, {name: name for name in by.values()}, CalendarOptions(order=data.calendar.order)
        )
        if data.time and (time := match_column(data.time, by)):
            ours.mark_time(time)
        pairs = [matching_keys(key, (ours, name), (theirs, by[name])) for name in by]
        rows = right.read(list(dict.fromkeys(by.values())))
        keys = _keys([pair[1] for pair in pairs], rows)
        table = keys.with_row_index(_PLACE).drop_nulls()
        if table.drop(_PLACE).n_unique() < table.height:
            repeats = table.filter(table.drop(_PLACE).is_duplicated())
            first = repeats.join(repeats.head(1), on=keys.columns, how="semi", maintain_order="left")[_PLACE]
            raise DataError(
                f"{key}: {right.name} repeats a key: {describe_key(rows, by.values(), first[0])} is in rows "
                f"{first[0] + 1:,} and {first[1] + 1:,} of its data, and {repeats.height:,} rows share a key "
                "with another. Add the column that tells them apart to `by`, or remove the repeats."
            )
        return cls([pair[0] for pair in pairs], table)

    def find(self, frame: pl.DataFrame) -> pl.Series:
        """Each row's place in the other table, or null. A missing key matches nothing."""
        keys = _keys(self.our_keys, frame)
        return keys.join(self.table, on=keys.columns, how="left", maintain_order="left")[_PLACE]


def describe_key(frame: pl.DataFrame, columns: Iterable[str], row: int) -> str:
    values = {name: as_text(frame.get_column(name).slice(row, 1))[0] for name in columns}
    return ", ".join(f"{name}={MISSING_LABEL if value is None else value}" for name, value in values.items())


def _keys(programs: list[Program], frame: pl.DataFrame) -> pl.DataFrame:
    return pl.DataFrame({f"key{place}": program.run(frame) for place, program in enumerate(programs)})
