"""Reads today's prices, units and costs, and refuses those that cannot be right."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.apply.new_rows import rebuild_columns, settings_needed, with_joins
from orthopanel.config.models import Data
from orthopanel.data.prepare import account_of
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import match_column
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.errors import DataError

_WHERE = "--where"
_PURPOSE = "The prices need"


@dataclass(frozen=True)
class PriceColumns:
    """The list's columns by their part. A price or units that are not named come from the run."""

    price: str | None = None
    units: str | None = None
    cost: str | None = None
    new_price: str | None = None


@dataclass(frozen=True)
class PriceList:
    # The source's and any joined columns; and the columns that were asked for, under the names asked for.
    rows: pl.DataFrame
    made: pl.DataFrame
    # Each row's place in the source, and the columns that tell a reader which it is.
    places: Ints
    names: list[str]
    notes: list[Notice]
    warnings: list[Notice]

    def describe(self, row: int) -> str:
        values = ", ".join(f"{name}={str(self.rows.get_column(name)[row])[:60]}" for name in self.names)
        return f"row {self.places[row] + 1:,}" + (f" ({values})" if values else "")

    def labels(self) -> pl.Series | None:
        """Each row's name for a reader, or None if no column tells the rows apart."""
        parts = [pl.col(name).cast(pl.String).fill_null("") for name in self.names]
        return self.rows.select(pl.concat_str(parts, separator=" · ")).to_series() if parts else None

    def refuse(self, bad: Flags, problem: str, remedy: str) -> None:
        if count := int(bad.sum()):
            others = f" and {count - 1:,} more" if count > 1 else ""
            raise DataError(f"In {self.describe(int(bad.argmax()))}{others}, {problem}. {remedy}")

    def amounts(self, name: str, flag: str, may_be_zero: bool) -> Floats:
        values = as_numbers(self.made.get_column(name), flag).to_numpy()
        bad = ~(np.isfinite(values) & (values >= 0 if may_be_zero else values > 0))
        first = values[bad.argmax()]
        self.refuse(
            bad,
            f"'{name}' is {'missing' if np.isnan(first) else format(first, 'g')}",
            f"{flag} needs a number {'of zero or more' if may_be_zero else 'above zero'} in every row. "
            "Correct those rows, or leave them out with --where.",
        )
        return values

    def codes(self, columns: Sequence[str], purpose: str) -> Ints:
        """Rows that agree in these columns get one number, counted from zero. With no columns, all agree."""
        if not columns:
            return np.zeros(self.rows.height, np.int64)
        keys = pl.DataFrame([self.made.get_column(name) for name in dict.fromkeys(columns)])
        for column in keys:
            self.refuse(column.is_null().to_numpy(), f"'{column.name}' is missing", f"{purpose} needs it.")
        numbered = keys.unique(maintain_order=True).with_row_index("\0")
        joined = keys.join(numbered, on=keys.columns, how="left", maintain_order="left")
        return joined["\0"].to_numpy().astype(np.int64)


def read_price_list(
    source: RowSource,
    data: Data,
    numbers: list[str],
    labels: list[str],
    others: list[str],
    optional: list[str],
    where: str | None,
) -> PriceList:
    """Columns that the source lacks are joined or derived as the run did it.

    `numbers`, `labels` and `others` must be found. The `optional` ones are made if that needs no join.
    """
    data = data.model_copy(update={"derive": data.derive | ({_WHERE: where} if where else {})})
    own = source.columns
    # From a list of one period, the split would infer that every price is a regular one.
    unsplit = data.model_copy(update={"promotions": None})
    at_hand = [
        n for n in optional if all(match_column(s, own) for s in settings_needed(unsplit, [n], own)[1])
    ]
    wanted = list(dict.fromkeys([*numbers, *labels, *others, *at_hand, *([_WHERE] if where else [])]))
    needed = settings_needed(data, wanted, own)[1]
    source = with_joins(source, data, needed, _PURPOSE)

    def found(names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(filter(None, (match_column(name, source.columns) for name in names))))

    source.declare(labels=found([*labels, *data.unit]), numbers=found(numbers))
    rows = source.read(list(dict.fromkeys([*own, *found(needed)])))
    made, places, notes = rebuild_columns(source, rows, data, wanted, _PURPOSE), np.arange(rows.height), []
    if where:
        if made[_WHERE].dtype != pl.Boolean:
            raise DataError(
                f"--where must be true or false in each row, as in week = 52, but gives {made[_WHERE].dtype}."
            )
        chosen = made[_WHERE].fill_null(False)
        notes.append(
            Notice("rows_left_out", f"--where keeps {int(chosen.sum()):,} of the {rows.height:,} rows.")
        )
        rows, made, places = rows.filter(chosen), made.filter(chosen), places[chosen.to_numpy()]
    if rows.is_empty():
        raise DataError(f"{source.name} has no rows to price{' that --where keeps' if where else ''}.")
    account = account_of(source, must_match=False)
    warnings = [*account.warnings, *_period_warnings(rows, data)]
    names = [name for name in found([*data.unit, *labels]) if name in rows][:3]
    return PriceList(rows, made, places, names, [*source.notes, *account.notes, *notes], warnings)


def _period_warnings(rows: pl.DataFrame, data: Data) -> list[Notice]:
    time = data.time and match_column(data.time, rows.columns)
    if not time or (count := rows.get_column(time).n_unique()) == 1:
        return []
    message = (
        f"The rows have {count:,} values of '{time}', and each row is priced as if it were today's. If this "
        "is the whole panel, keep the last period with --where."
    )
    return [Notice("several_periods", message)]
