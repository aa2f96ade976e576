"""Gives new rows the columns that the run looked up in other tables."""

from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.models import Data
from orthopanel.data.columns.cleaning import refuse_duplicates
from orthopanel.data.columns.history import History, sort_rows, with_late_columns
from orthopanel.data.columns.keys import PERIOD, ROW, UNIT, KeyTally, RowKeys, number_keys
from orthopanel.data.columns.plan import with_early_columns
from orthopanel.data.columns.recipe import make_recipe, type_recipe
from orthopanel.data.expressions import parse_expression
from orthopanel.data.prepare import Joined, Room, join_key
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import match_column, open_source
from orthopanel.errors import ConfigError, DataError


def with_joins(
    source: RowSource, data: Data, needed: Collection[str], purpose: str = "The effect depends on"
) -> RowSource:
    """Applies the run's joins, in order, for as long as a needed column is missing."""

    def absent(names: Collection[str]) -> list[str]:
        return [name for name in names if match_column(name, source.columns) is None]

    skipped = []
    for place, join in enumerate(data.join):
        if not absent(needed):
            break
        if keys := absent(join.by):
            skipped.append(f"{join_key(place)} would need '{keys[0]}' to look in {join.path}")
        else:
            source = Joined(
                source, open_source(join.path, join.read), join, join_key(place), data, Room(), keep_own=True
            )
    if skipped and (missing := absent(needed)):
        raise DataError(
            f"{purpose} a column that is missing: no column '{missing[0]}' in {source.name}, and "
            f"{'; '.join(skipped)}."
        )
    return source


def rebuild_columns(
    source: RowSource,
    frame: pl.DataFrame,
    data: Data,
    wanted: Sequence[str],
    purpose: str = "The effect depends on",
) -> pl.DataFrame:
    """A column that the source's rows have is used as it is; the others are made as the run made them."""
    needed, _ = _only_what_is_needed(data, wanted, frame.columns)
    try:
        recipe = make_recipe(needed, source.name, frame.columns)
        for name in wanted:
            recipe.require(name, f"{purpose} a column that is missing")
    except ConfigError as error:
        raise DataError(str(error)) from None
    if not recipe.reads:
        return pl.DataFrame({ROW: pl.int_range(frame.height, eager=True)})
    recipe = type_recipe(recipe, source, needed)[0]
    rows = with_early_columns(frame, recipe)
    if not (recipe.markets or recipe.late) or rows.is_empty():
        return rows.with_columns(pl.lit(None).alias(name) for name in wanted if name not in rows)
    own = RowKeys.of(rows, needed)
    keys = number_keys(KeyTally.of(rows, needed, recipe.markets, own), needed, recipe.markets)
    rows = keys.number(rows, own).with_row_index(ROW)
    rows = rows.with_columns(market.others_mean(rows, rows[PERIOD]) for market in keys.markets)
    timeline = keys.timeline
    keyed = sort_rows(rows.drop_nulls([UNIT, PERIOD]))
    history = History.of(keyed, timeline)
    if history and recipe.lags:
        refuse_duplicates(history, None, keys.units)
    keyed = with_late_columns(keyed, recipe, history)[0]
    place = np.full(rows.height, -1)
    place[keyed[ROW].to_numpy()] = np.arange(keyed.height)
    index = pl.Series(place).cast(pl.UInt32, strict=False)
    return rows.with_columns(keyed.get_column(step.name).gather(index) for step in recipe.late)


def columns_needed(data: Data, wanted: Sequence[str], columns: list[str]) -> list[str]:
    """Those that `wanted` is made from, given rows that have `columns`."""
    return _only_what_is_needed(data, wanted, columns)[1]


def _only_what_is_needed(data: Data, wanted: Sequence[str], columns: list[str]) -> tuple[Data, list[str]]:
    """The settings that make `wanted`, and the columns that they start from."""
    lags = {f"{column}_lag{lag}": (column, lag) for column, periods in data.lags.items() for lag in periods}
    kept: dict[str, set[str]] = {"derive": set(), "others_mean": set(), "unit_means": set()}
    kept_lags: dict[str, list[int]] = {}
    keys: set[str] = set()
    pending, seen, starts = list(wanted), set(), []
    while pending:
        name = pending.pop()
        if name in seen:
            continue
        seen.add(name)
        inputs = parse_expression(name, data.derive[name]).inputs if name in data.derive else []
        # A derived column that replaces its own input is made again even though the name is there.
        if match_column(name, columns) is not None and name not in inputs:
            starts.append(name)
            continue
        if name in data.derive:
            kept["derive"].add(name)
        elif name in lags:
            kept_lags.setdefault(lags[name][0], []).append(lags[name][1])
            inputs, keys = [lags[name][0]], keys | {"unit", "time"}
        elif name.endswith("_others") and (base := name.removesuffix("_others")) in data.others_mean:
            kept["others_mean"].add(base)
            inputs, keys = [base, *data.others_mean[base]], keys | {"time"}
        elif name.endswith("_mean") and (base := name.removesuffix("_mean")) in data.unit_means:
            kept["unit_means"].add(base)
            inputs, keys = [base], keys | {"unit"}
        if name in inputs or not (inputs or name in data.derive):
            starts.append(name)
        pending += [
            *inputs,
            *(data.unit if "unit" in keys else []),
            *([data.time] if "time" in keys and data.time else []),
        ]
    needed = Data(
        unit=data.unit if "unit" in keys else [],
        time=data.time if "time" in keys else None,
        derive={name: text for name, text in data.derive.items() if name in kept["derive"]},
        others_mean={
            name: market for name, market in data.others_mean.items() if name in kept["others_mean"]
        },
        lags=kept_lags,
        unit_means=sorted(kept["unit_means"]),
        calendar=data.calendar,
    )
    return needed, starts


def beside_input(rows: pl.DataFrame, blocks: list[pl.DataFrame]) -> tuple[pl.DataFrame, list[Notice]]:
    """The rows once for each block, and a warning for each column that was renamed."""
    renamed, warnings = {name: f"{name}_input" for name in blocks[0].columns if name in rows}, []
    for name in renamed:
        while renamed[name] in rows:
            renamed[name] += "_"
        warnings.append(Notice("column_renamed", f"The input's column '{name}' is now '{renamed[name]}'."))
    return pl.concat([rows.rename(renamed).hstack(block) for block in blocks]), warnings
