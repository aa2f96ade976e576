"""Adds the periods in which a unit has no line, between its first and its last."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.data.prepare.grouping import PERIOD, LineGrouping
from orthopanel.data.sources import match_column
from orthopanel.errors import ConfigError, did_you_mean

_KEY = "data.aggregate.fill"
_RANK = "rank"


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
    typed = (
        stated.cast(dtype, strict=False)
        if dtype.is_numeric() or dtype == pl.Boolean
        else pl.Series([None], dtype=dtype)
    )
    if value is not None and not dtype.is_float() and typed.item() != value:
        raise ConfigError(
            f"{_KEY}: '{name}' holds {dtype} values, and {value:g} is none. Use previous or null."
        )
    return typed


@dataclass
class Filler:
    grouping: LineGrouping
    values: dict[str, pl.Series]
    # All periods in order.
    periods: pl.Series
    # Columns such as a holiday flag, which are the same for all units: their value in each period.
    of_period: dict[str, pl.DataFrame]

    @classmethod
    def of(
        cls,
        grouping: LineGrouping,
        values: dict[str, pl.Series],
        periods: pl.Series,
        parts: Iterator[pl.DataFrame],
    ) -> "Filler":
        """`parts` hold all the rows that have lines."""
        stated = {grouping.slots.get(name) for name in grouping.settings.fill}
        tables: dict[str, list[pl.DataFrame]] = {slot: [] for slot in grouping.carried if slot not in stated}
        for part in parts if tables else ():
            for slot in list(tables):
                tables[slot] = [
                    pairs := pl.concat([*tables[slot], part.select(PERIOD, slot).unique()]).unique()
                ]
                if pairs[PERIOD].n_unique() < pairs.height:
                    del tables[slot]
        return cls(
            grouping,
            values,
            periods,
            {slot: each[0] for slot, each in tables.items() if each[0][slot].n_unique() > 1},
        )

    def fill(self, rows: pl.DataFrame, most_rows: int) -> Iterator[pl.DataFrame]:
        """`rows` are all those of their units. The result comes in frames of about `most_rows` rows."""
        unit = list(self.grouping.unit)
        ranks = self.periods.to_frame(PERIOD).with_row_index(_RANK)
        rows = rows.join(ranks, on=PERIOD).sort(*unit, _RANK)
        # Each row stands for itself and for the empty periods that follow it.
        continues = pl.all_horizontal(
            pl.lit(True), *(pl.col(slot) == pl.col(slot).shift(-1) for slot in unit)
        )
        gap = pl.col(_RANK).cast(pl.Int64).shift(-1) - pl.col(_RANK)
        rows = rows.with_columns(span=pl.when(continues).then(gap).fill_null(1))
        for piece in rows.with_columns(piece=pl.col("span").cum_sum() // most_rows).partition_by("piece"):
            grown = piece.with_columns(later=pl.int_ranges("span")).explode("later")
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
            ).drop(_RANK, "span", "piece", "later")

    def note(self, added: int, empty_periods: int) -> Notice:
        kinds: dict[str, list[str]] = {}
        for name, slot in self.grouping.slots.items():
            if slot in self.values:
                value = self.values[slot].item()
                kinds.setdefault("missing" if value is None else f"{value:g}", []).append(name)
            elif slot not in self.grouping.keys:
                kind = (
                    "as for other units"
                    if slot in self.of_period
                    else "as in the unit's last period with a line"
                )
                kinds.setdefault(kind, []).append(name)
        values = "; ".join(f"{name_some(names, 8)}: {kind}" for kind, names in kinds.items())
        message = f"{added:,} rows were added for periods in which a unit has no line. In them, {values}."
        if empty_periods:
            message += f" In {empty_periods:,} of the periods no unit has a line: check that none is missing."
        return Notice("periods_filled", message)
