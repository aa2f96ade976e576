"""Run `data.aggregate.fill`: add the periods in which a unit has no line, and name those that look wrong."""

from collections.abc import Iterator
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.expression_syntax import sql_column
from orthopanel.data.prepare.grouping import LINE_COUNT, PERIOD, LineGrouping, period_starts
from orthopanel.data.prepare.joining import describe_key
from orthopanel.data.prepare.stock_outs import gap_chances, highest_implausible, in_packs
from orthopanel.data.sources import match_column
from orthopanel.errors import ConfigError, DataError, did_you_mean
from orthopanel.runtime.workspace import Spill

_KEY = "data.aggregate.fill"
# A period's place among all, and among those in which some unit has a line.
_RANK, _OPEN_RANK = "rank", "open rank"
# The periods that a row stands for: its own and the empty ones after it. And the chance of so many.
_SPAN, _CHANCE = "span", "chance"

# Stock-outs in a smaller share of the rows hardly move an effect.
_WORRYING_STOCK_OUTS = 0.01
# A mistyped date is on a few lines at most, and several times as far out as any gap among the others.
_MOST_STRAY, _LEAST_TIMES_AS_FAR = 0.01, 4
_LEAST_STRAY_DAYS = 90


def fill_values(grouping: LineGrouping, columns: list[str]) -> dict[str, pl.Series]:
    """For each column that has one value in all added rows, that value. `columns` may be named in `fill`."""
    slots, schema = grouping.slots, grouping.grouped(grouping.no_lines).schema
    values = {each.name: each for each in grouping.without_lines() if not each.has_nulls()}
    for stated, value in grouping.settings.fill.items():
        name = match_column(stated, [each for each in columns if each not in grouping.keys.values()])
        if name is None:
            raise ConfigError(
                f"{_KEY}: there is no column '{stated}' to fill.{did_you_mean(stated, columns)}"
            )
        if name in slots and value == "previous":
            values.pop(slots[name], None)
        elif name in slots:
            values[slots[name]] = _as_type(name, value, schema[slots[name]])
    return values


def _as_type(name: str, value: Any, dtype: pl.DataType) -> pl.Series:
    stated = pl.Series([value], dtype=pl.Float64)
    is_number = dtype.is_numeric() or dtype == pl.Boolean
    typed = stated.cast(dtype, strict=False) if is_number else pl.Series([None], dtype=dtype)
    if value is not None and not dtype.is_float() and typed.item() != value:
        raise ConfigError(
            f"{_KEY}: '{name}' holds {dtype} values, and {value:g} is none. Use previous or null."
        )
    return typed


def stray_dates(days: pl.DataFrame, grouping: LineGrouping) -> list[Notice]:
    """A warning of a few lines long before or after the rest, or a refusal if they double the calendar.

    `days` has each `day` and its number of `lines`. Filling up to a mistyped year would invent the sales.
    """
    days = days.sort("day")
    numbers, before = days["day"].to_physical().to_numpy(), days["lines"].cum_sum().to_numpy()
    gaps, few = np.diff(numbers), max(1, _MOST_STRAY * before[-1])
    is_early, is_late = before[:-1] <= few, before[-1] - before[:-1] <= few
    usual = gaps[~is_early & ~is_late]
    is_far = gaps > max(_LEAST_TIMES_AS_FAR * usual.max(initial=0), _LEAST_STRAY_DAYS)
    if not len(usual) or not is_far.any():
        return []
    first = int(np.flatnonzero(is_far & is_early).max(initial=-1)) + 1
    last = int(np.flatnonzero(is_far & is_late).min(initial=len(gaps)))
    stray, rest = pl.concat([days[:first], days[last + 1 :]]), days["day"][first : last + 1]
    if period_starts(rest, grouping.settings).n_unique() < 3:
        return []
    time = grouping.time or ""
    name = time if time.isidentifier() else sql_column(time)
    message = (
        f"{_KEY}: '{time}' is {name_some(stray['day'].cast(pl.String).to_list(), 3)} in "
        f"{stray['lines'].sum():,} line(s), and the others run from {rest[0]} to {rest[-1]}. The periods "
        "between would be filled as if nothing sold. If the year is mistyped, correct it, or add this to "
        f"data.aggregate.where: {name} >= '{rest[0]}' AND {name} < '{rest[-1] + timedelta(days=1)}'"
    )
    if np.ptp(numbers) > 2 * np.ptp(numbers[first : last + 1]):
        raise DataError(message)
    return [Notice("stray_dates", message)]


class Filler:
    """Adds rows for the periods in which a unit has no line.

    An added row takes a stated value, or the value that all other units have in that period, as for a
    holiday flag, or else the value in the unit's last period with a line.
    """

    def __init__(
        self, grouping: LineGrouping, values: dict[str, pl.Series], periods: pl.Series, parts: list[Spill]
    ) -> None:
        """`values` come from `fill_values`, `periods` are all in order, and `parts` hold every row so far."""
        self.grouping, self.values, self.periods = grouping, values, periods
        stated = {grouping.slots.get(name) for name in grouping.settings.fill}
        tables: dict[str, list[pl.DataFrame]] = {slot: [] for slot in grouping.carried if slot not in stated}
        for rows in (part.load() for part in parts) if tables else ():
            for slot in list(tables):
                pairs = pl.concat([*tables.pop(slot), rows.select(PERIOD, slot).unique()]).unique()
                if pairs[PERIOD].n_unique() == pairs.height:
                    tables[slot] = [pairs]
        # The columns that vary by period and not by unit: their value in each period.
        self.of_period = {slot: pairs for slot, (pairs,) in tables.items() if pairs[slot].n_unique() > 1}
        # The measures that are 0 in an added row; first those that `fill` names.
        zeros = [slot for slot, value in values.items() if value.item() == 0 and slot not in grouping.carried]
        self._zeros = sorted(zeros, key=lambda slot: slot not in stated)
        self._chances, self._trials = list[Floats](), 0
        self._examples, self._stock_outs = list[pl.DataFrame](), 0

    def with_gaps(self, rows: pl.DataFrame, seen: pl.Series, are_totals: bool) -> pl.DataFrame:
        """All rows of some units in order, each with the gap that follows it. `fill` takes these.

        Some unit has a line in the periods `seen`. With `are_totals`, no row was made of several lines.
        """
        ranks = self.periods.to_frame(PERIOD).with_row_index(_RANK)
        ranks = ranks.filter(self.periods.is_in(seen.implode())).with_row_index(_OPEN_RANK)
        unit = list(self.grouping.unit)
        rows = rows.join(ranks, on=PERIOD).sort(*unit, _RANK)
        continues = pl.all_horizontal(
            pl.int_range(pl.len()) < pl.len() - 1, *(pl.col(slot) == pl.col(slot).shift(-1) for slot in unit)
        )
        steps = pl.when(continues).then(-pl.col(_RANK, _OPEN_RANK).cast(pl.Int64).diff(-1))
        spans, open_spans = rows.select(steps).get_columns()
        is_first = np.roll(spans.is_null().to_numpy(), 1)
        sales = rows[LINE_COUNT].cast(pl.Float64).to_numpy()
        if are_totals and self._zeros and rows[self._zeros[0]].dtype.is_numeric():
            sales = in_packs(is_first, rows[self._zeros[0]].cast(pl.Float64).to_numpy())
        # Where no unit has a line the shop was shut, which is no fault of one unit's stock.
        gaps = (open_spans.fill_null(1) - 1).to_numpy()
        chances = gap_chances(is_first, sales, gaps) if self._zeros else np.ones(rows.height)
        self._chances.append(chances[chances < 1])
        self._trials += spans.count()
        return rows.hstack([spans.fill_null(1).alias(_SPAN), pl.Series(_CHANCE, chances)])

    def fill(self, rows: pl.DataFrame, most_rows: int) -> Iterator[pl.DataFrame]:
        """Once `with_gaps` has seen every part. The result comes in frames of about `most_rows` rows."""
        is_out = pl.col(_CHANCE) <= self._highest_implausible
        if (outs := rows.filter(is_out)).height:
            self._stock_outs += int((outs[_SPAN] - 1).sum())
            self._examples.append(outs.sort(_CHANCE, *self.grouping.unit, _RANK).head(1))
            if self.grouping.settings.stock_outs == "drop":
                rows = rows.with_columns(pl.when(is_out).then(1).otherwise(_SPAN).alias(_SPAN))
        for piece in rows.with_columns(piece=pl.col(_SPAN).cum_sum() // most_rows).partition_by("piece"):
            grown = piece.with_columns(later=pl.int_ranges(_SPAN)).explode("later")
            added = grown["later"] > 0
            grown = grown.with_columns(self.periods.gather(grown[_RANK] + grown["later"]).alias(PERIOD))
            changes = {slot: pl.lit(value).first() for slot, value in self.values.items()}
            for slot, table in self.of_period.items():
                changes[slot] = pl.col(PERIOD).replace_strict(
                    table[PERIOD], table[slot], default=pl.col(slot)
                )
            yield grown.with_columns(
                pl.when(added).then(change).otherwise(pl.col(slot)).cast(grown.schema[slot]).alias(slot)
                for slot, change in changes.items()
            ).drop(_RANK, _OPEN_RANK, _SPAN, _CHANCE, LINE_COUNT, "piece", "later")

    def notices(self, made: int, added: int, empty_periods: int) -> tuple[list[Notice], list[Notice]]:
        """The notes and the warnings."""
        notes = [self._note(added, empty_periods)] if added else []
        if not self._stock_outs:
            return notes, []
        keys = self.grouping.keys
        worst = pl.concat(self._examples).sort(_CHANCE, *self.grouping.unit, _RANK).head(1)
        where = describe_key(worst.select(*keys).rename(keys), keys.values(), 0)
        message = (
            f"In {self._stock_outs:,} periods a unit has no line although it sells too well to sell nothing, "
            f"as in the {worst[_SPAN][0] - 1:,} after {where}. "
            "They look like stock-outs, or times when it was not on offer"
        )
        if self.grouping.settings.stock_outs == "drop":
            return [*notes, Notice("stock_outs", f"{message}, and stay gaps.")], []
        found = Notice(
            "stock_outs",
            f"{message}. {_KEY} counts them as zero sales at the last price, which misstates the effect. To "
            "leave them as gaps, set data.aggregate.stock_outs: drop.",
        )
        return (
            (notes, [found])
            if self._stock_outs > _WORRYING_STOCK_OUTS * (made + added)
            else ([*notes, found], [])
        )

    @cached_property
    def _highest_implausible(self) -> float:
        return highest_implausible(np.concatenate(self._chances), self._trials)

    def _note(self, added: int, empty_periods: int) -> Notice:
        kinds: dict[str, list[str]] = {}
        for name, slot in self.grouping.slots.items():
            if slot in self.values:
                value = self.values[slot].item()
                kinds.setdefault("missing" if value is None else f"{value:g}", []).append(name)
            elif slot not in self.grouping.keys:
                own = "as in the unit's last period with a line"
                kinds.setdefault("as for other units" if slot in self.of_period else own, []).append(name)
        values = "; ".join(f"{name_some(names, 8)}: {kind}" for kind, names in kinds.items())
        message = f"{added:,} rows were added for periods in which a unit has no line. In them, {values}."
        if empty_periods:
            message += f" In {empty_periods:,} of the periods no unit has a line: check that none is missing."
        return Notice("periods_filled", message)
