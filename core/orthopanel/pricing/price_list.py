"""Reads today's prices, units and costs, and refuses or holds the rows that cannot be right."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.apply.new_rows import as_written, rebuild_columns, settings_needed, with_joins
from orthopanel.config.inputs import REGULAR_PRICE
from orthopanel.config.models import Data
from orthopanel.data.prepare import account_of
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import match_column
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.errors import DataError
from orthopanel.report.prices import HELD

_WHERE = "--where"
_PURPOSE = "The prices need"
# Past these, sums overflow or a cent is lost in rounding. No currency comes near them.
SMALLEST_PRICE, LARGEST_AMOUNT = 1e-9, 1e12
# Text among numbers is read value by value, up to this many kinds of it.
_MOST_SPELLINGS = 1_000


@dataclass(frozen=True)
class PriceColumns:
    """The list's columns by their part. A price or units that are not named come from the run."""

    price: str | None = None
    units: str | None = None
    cost: str | None = None
    new_price: str | None = None


@dataclass
class Holds:
    """The rows that keep today's price because something is wrong with them, as they are found."""

    # "stop" or "hold", as the rules say. None without rules.
    on_conflict: str | None
    # For each row: why, or None; and the figure that cannot be believed: "price", "units", "cost" or "".
    flags: np.ndarray
    figures: np.ndarray
    rows: Flags
    messages: list[str] = field(default_factory=list)

    @classmethod
    def none(cls, rows: int, on_conflict: str | None) -> "Holds":
        return cls(on_conflict, np.full(rows, None), np.full(rows, "", "U5"), np.zeros(rows, dtype=bool))

    def warnings(self) -> list[Notice]:
        fate = "keep their price" if self.on_conflict else "look wrong"
        start = f"{self.rows.sum():,} of {len(self.rows):,} rows {fate}, and the column flag says why."
        return [Notice("rows_held", " ".join([start, *self.messages]))] if self.messages else []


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
    holds: Holds
    # The columns of `rows` whose text says more than their values do, such as 1.10.
    written: list[pl.Series]

    def describe(self, row: int) -> str:
        values = ", ".join(f"{name}={str(self.rows.get_column(name)[row])[:60]}" for name in self.names)
        return f"row {self.places[row] + 1:,}" + (f" ({values})" if values else "")

    def labels(self) -> pl.Series | None:
        """Each row's name for a reader, or None if no column tells the rows apart."""
        parts = [pl.col(name).cast(pl.String).fill_null("") for name in self.names]
        return self.shown.select(pl.concat_str(parts, separator=" · ")).to_series() if parts else None

    @property
    def shown(self) -> pl.DataFrame:
        return self.rows.with_columns(self.written)

    def refuse(self, bad: Flags, problem: str, remedy: str, flag: str | None = None) -> None:
        """Stops, or under `on_conflict: hold` holds these rows. `flag` is the problem without its values."""
        if not bad.any():
            return
        if self.holds.on_conflict == "hold":
            self.hold(bad, flag or problem, f"{problem}.")
            return
        offer = " With on_conflict: hold in the rules, they keep their price and the rest are priced."
        raise DataError(f"{self._place(bad)}, {problem}. {remedy}{offer * bool(self.holds.on_conflict)}")

    def hold(self, bad: Flags, flag: str, message: str, figure: str = "") -> None:
        holds = self.holds
        if (new := bad & ~holds.rows).any():
            holds.messages.append(f"{self._place(bad)}, {message}")
            holds.flags[new], holds.rows[new] = HELD * bool(holds.on_conflict) + flag, True
        holds.figures[bad & (holds.figures == "")] = figure

    def _place(self, rows: Flags) -> str:
        others = int(rows.sum()) - 1
        return f"In {self.describe(int(rows.argmax()))}" + (f" and {others:,} more" if others else "")

    def amounts(self, name: str, flag: str, may_be_zero: bool) -> Floats:
        """NaN in the rows that are held for it."""
        column = self.made.get_column(name)
        try:
            values = as_numbers(column, flag).to_numpy()
        except DataError:
            if self.holds.on_conflict != "hold" or (readable := _numbers_among(column)) is None:
                raise
            values = readable
        bad = ~((values >= (0 if may_be_zero else SMALLEST_PRICE)) & (values <= LARGEST_AMOUNT))
        first = column[int(bad.argmax())]
        shown = (
            "missing" if first is None else format(first, "g") if isinstance(first, float) else repr(first)
        )
        self.refuse(
            bad,
            f"'{name}' is {'missing' if shown == 'nan' else shown[:60]}",
            f"{flag} needs a number {'of zero or more' if may_be_zero else 'above zero'} in every row, "
            f"within {SMALLEST_PRICE:g} to {LARGEST_AMOUNT:g}. Correct those rows, or leave them out with "
            "--where.",
            f"'{name}' is missing or impossible",
        )
        return np.where(bad, np.nan, values)

    def meets(self, condition: str) -> Flags:
        """For one of the conditions that the list was read with. As in SQL, missing is false."""
        return _truth(self.made, condition).to_numpy()

    def codes(self, columns: Sequence[str], purpose: str) -> Ints:
        """Rows that agree in these columns get one number, counted from zero. With no columns, all agree.

        A row that is held for lacking one agrees with no other.
        """
        if not columns:
            return np.zeros(self.rows.height, np.int64)
        keys = pl.DataFrame([self.made.get_column(name) for name in dict.fromkeys(columns)])
        for column in keys:
            self.refuse(column.is_null().to_numpy(), f"'{column.name}' is missing", f"{purpose} needs it.")
        numbered = keys.unique(maintain_order=True).with_row_index("\0")
        joined = keys.join(numbered, on=keys.columns, how="left", maintain_order="left")
        codes = joined["\0"].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)
        if (lacking := codes < 0).any():
            codes[lacking] = numbered.height + np.arange(lacking.sum())
            return np.unique(codes, return_inverse=True)[1]
        return codes


def _numbers_among(column: pl.Series) -> Floats | None:
    """NaN for text that is no number. None if the column is not text, or too much of it is odd."""
    if column.dtype not in (pl.String, pl.Categorical):
        return None
    text = column.cast(pl.String).str.strip_chars()
    plain, dressed = text.cast(pl.Float64, strict=False), {}
    odd = text.filter(plain.is_null()).drop_nulls().unique()
    if len(odd) > _MOST_SPELLINGS:
        return None
    for each in odd:
        with suppress(DataError):
            dressed[each] = as_numbers(pl.Series([each]), "")[0]
    return plain.fill_null(text.replace_strict(dressed, default=None, return_dtype=pl.Float64)).to_numpy()


def _truth(made: pl.DataFrame, condition: str) -> pl.Series:
    if made[condition].dtype != pl.Boolean:
        raise DataError(
            f"{condition} must be true or false in each row, as in week = 52, but gives "
            f"{made[condition].dtype}."
        )
    return made[condition].fill_null(False)


@dataclass(frozen=True)
class Wanted:
    """The columns to read. The `optional` ones are made if that needs no join, and the rest must be found."""

    numbers: list[str]
    labels: list[str]
    others: list[str]
    optional: list[str]
    # A setting's name → its expression.
    conditions: Mapping[str, str]


def read_price_list(
    source: RowSource, data: Data, asked: Wanted, where: str | None, on_conflict: str | None
) -> PriceList:
    """Columns that the source lacks are joined or derived as the run did it."""
    conditions = {**asked.conditions, **({_WHERE: where} if where else {})}
    data = data.model_copy(update={"derive": data.derive | conditions})
    given, own, numbers, labels = source, source.columns, asked.numbers, asked.labels
    # From a list of one period, the split would infer that every price is a regular one.
    unsplit = data.model_copy(update={"promotions": None})
    at_hand = [
        n for n in asked.optional if all(match_column(s, own) for s in settings_needed(unsplit, [n], own)[1])
    ]
    wanted = list(dict.fromkeys([*numbers, *labels, *asked.others, *at_hand, *conditions]))
    needed = settings_needed(data, wanted, own)[1]
    source = with_joins(source, data, needed, _PURPOSE)

    def found(names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(filter(None, (match_column(name, source.columns) for name in names))))

    source.declare(labels=found([*labels, *data.unit]), numbers=found(numbers))
    rows = source.read(list(dict.fromkeys([*own, *found(needed)])))
    written = as_written(given, rows, data, [*numbers, *asked.others, REGULAR_PRICE])
    made, places, notes = rebuild_columns(source, rows, data, wanted, _PURPOSE), np.arange(rows.height), []
    if where:
        chosen = _truth(made, _WHERE)
        notes.append(
            Notice("rows_left_out", f"--where keeps {int(chosen.sum()):,} of the {rows.height:,} rows.")
        )
        rows, made, places = rows.filter(chosen), made.filter(chosen), places[chosen.to_numpy()]
        written = [each.filter(chosen) for each in written]
    if rows.is_empty():
        raise DataError(f"{source.name} has no rows to price{' that --where keeps' if where else ''}.")
    account = account_of(source, must_match=False)
    warnings = [*account.warnings, *_period_warnings(rows, data)]
    names = [name for name in found([*data.unit, *labels]) if name in rows][:3]
    notes = [*source.notes, *account.notes, *notes]
    return PriceList(
        rows, made, places, names, notes, warnings, Holds.none(rows.height, on_conflict), written
    )


def _period_warnings(rows: pl.DataFrame, data: Data) -> list[Notice]:
    time = data.time and match_column(data.time, rows.columns)
    if not time or (count := rows.get_column(time).n_unique()) == 1:
        return []
    message = (
        f"The rows have {count:,} values of '{time}', and each row is priced as if it were today's. If this "
        "is the whole panel, keep the last period with --where."
    )
    return [Notice("several_periods", message)]
