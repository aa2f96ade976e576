"""Run `data.aggregate.fill`: add the periods in which a unit has no line, and name those that look wrong."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.data.prepare.grouping import LINE_COUNT, PERIOD, LineGrouping
from orthopanel.data.prepare.stock_outs import CHANCE, SPAN, StockOuts, gap_chances, in_packs
from orthopanel.data.prepare.stray_dates import find_stray_dates
from orthopanel.data.sources import match_column
from orthopanel.errors import ConfigError, DataError, did_you_mean
from orthopanel.runtime.workspace import Spill

_KEY = "data.aggregate.fill"
# A period's place among all, and among those in which some unit has a line.
_RANK, _OPEN_RANK = "rank", "open rank"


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


def stray_warnings(days: pl.DataFrame, time: str) -> list[Notice]:
    """Filling up to a mistyped year would invent the sales, so far out it is refused. `days` counts lines."""
    if (stray := find_stray_dates(time, days)) is None:
        return []
    message = (
        f"{_KEY}: {stray}. The periods between would be filled as if nothing sold. If the year is mistyped, "
        f"correct it, or add this to data.aggregate.where: {stray.condition}"
    )
    if stray.double_the_span:
        raise DataError(message)
    return [Notice("stray_dates", message)]


class Filler:
    """Adds rows for the periods in which a unit has no line.

    An added row takes a stated value, or the value that all other units have in that period, as for a
    holiday flag, or else the value in the unit's last period with a line.
    """

    def __init__(
        self,
        grouping: LineGrouping,
        values: dict[str, pl.Series],
        periods: pl.Series,
        seen: pl.Series,
        parts: list[Spill],
        are_totals: bool,
    ) -> None:
        """`values` come from `fill_values`, and `parts` hold every row so far.

        `periods` are all in order, and `seen` those with a line. With `are_totals`, each row has one line.
        """
        self.grouping, self.values, self.periods, self._are_totals = grouping, values, periods, are_totals
        ranks = periods.to_frame(PERIOD).with_row_index(_RANK)
        self._ranks = ranks.filter(periods.is_in(seen.implode())).with_row_index(_OPEN_RANK)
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
        self.stock_outs = StockOuts(grouping)
        self._drops = grouping.settings.stock_outs == "drop"
        # A gap is judged beside all others, so to leave it out takes a pass of its own.
        for part in parts if self._drops else ():
            self.stock_outs.add(self._with_gaps(part.load()))

    def _with_gaps(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows in order, each with the gap that follows it."""
        unit = list(self.grouping.unit)
        rows = rows.join(self._ranks, on=PERIOD).sort(*unit, _RANK)
        continues = pl.all_horizontal(
            pl.int_range(pl.len()) < pl.len() - 1, *(pl.col(slot) == pl.col(slot).shift(-1) for slot in unit)
        )
        steps = pl.when(continues).then(-pl.col(_RANK, _OPEN_RANK).cast(pl.Int64).diff(-1))
        spans, open_spans = rows.select(steps).get_columns()
        is_first = np.roll(spans.is_null().to_numpy(), 1)
        sales = rows[LINE_COUNT].cast(pl.Float64).to_numpy()
        if self._are_totals and self._zeros and rows[self._zeros[0]].dtype.is_numeric():
            sales = in_packs(is_first, rows[self._zeros[0]].cast(pl.Float64).to_numpy())
        # Where no unit has a line the shop was shut, which is no fault of one unit's stock.
        gaps = (open_spans.fill_null(1) - 1).to_numpy()
        chances = gap_chances(is_first, sales, gaps) if self._zeros else np.ones(rows.height)
        return rows.hstack([spans.alias(SPAN), pl.Series(CHANCE, chances)])

    def fill(self, rows: pl.DataFrame, most_rows: int) -> Iterator[pl.DataFrame]:
        """`rows` are all those of their units. The result comes in frames of about `most_rows` rows."""
        rows = self._with_gaps(rows)
        if not self._drops:
            self.stock_outs.add(rows)
        stays_a_gap = pl.col(CHANCE) <= (self.stock_outs.cut if self._drops else -1)
        span = pl.when(~stays_a_gap).then(SPAN).fill_null(1)
        rows = rows.with_columns(span).drop(_OPEN_RANK, CHANCE, LINE_COUNT)
        for piece in rows.with_columns(piece=pl.col(SPAN).cum_sum() // most_rows).partition_by("piece"):
            grown = piece.with_columns(later=pl.int_ranges(SPAN)).explode("later")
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
            ).drop(_RANK, SPAN, "piece", "later")

    def note(self, added: int) -> Notice:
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
        if empty_periods := len(self.periods) - self._ranks.height:
            message += f" In {empty_periods:,} of the periods no unit has a line: check that none is missing."
        return Notice("periods_filled", message)
