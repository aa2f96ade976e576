"""Give new rows the columns that a finished run needs, by repeating its joins, expressions and lags.

Unlike in a run, every row is kept, and in its order. `beside_input` then puts the results beside them.
"""

from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.models import Data
from orthopanel.data.columns.cleaning import History, refuse_duplicates, sort_rows, with_late_columns
from orthopanel.data.columns.keys import PERIOD, ROW, UNIT, KeyTally, RowKeys, number_keys
from orthopanel.data.columns.recipe import (
    PROMOTIONS,
    Derive,
    Lag,
    OthersMean,
    RegularPrice,
    UnitMean,
    inputs_of,
    make_recipe,
    panel_steps,
    type_recipe,
)
from orthopanel.data.expressions import parse_expression
from orthopanel.data.prepare import Joined, WorkingMemory, join_key
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import Source, match_column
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
        if keys := absent(join.our_columns(data.time)):
            skipped.append(f"{join_key(place)} would need '{keys[0]}' to look in {join.path}")
        else:
            source = Joined(source, data, place, WorkingMemory(), keep_own=True)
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
    needed, _ = settings_needed(data, wanted, frame.columns)
    try:
        recipe = make_recipe(needed, source.name, frame.columns)
        for name in wanted:
            recipe.require(name, f"{purpose} a column that is missing")
    except ConfigError as error:
        raise DataError(str(error)) from None
    if not recipe.reads:
        return pl.DataFrame({ROW: pl.int_range(frame.height, eager=True)})
    recipe = type_recipe(recipe, source, needed)[0]
    rows = recipe.with_early_columns(frame)
    if not (recipe.markets or recipe.late) or rows.is_empty():
        return rows.with_columns(pl.lit(None).alias(name) for name in wanted if name not in rows)
    own = RowKeys.of(rows, needed)
    keys = number_keys(KeyTally.of(rows, needed, recipe.markets, own, {}), needed, recipe.markets)
    rows = keys.number(rows, own).with_row_index(ROW)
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


def settings_needed(data: Data, wanted: Sequence[str], columns: list[str]) -> tuple[Data, list[str]]:
    """The settings that make `wanted` from rows that have `columns`, and the columns that they start from."""
    steps = {name: step for name, (step, _) in panel_steps(data).items()}
    split = {name for name, (_, key) in panel_steps(data).items() if key == PROMOTIONS}
    steps |= {name: Derive(name, parse_expression(name, text)) for name, text in data.derive.items()}
    unit, time = list[str](), None
    pending, seen, made, starts = list(wanted), set(), set(), []
    while pending:
        if (name := pending.pop()) in seen:
            continue
        seen.add(name)
        step = steps.get(name)
        inputs = inputs_of(step) if step else []
        # A derived column that replaces its own input is made again even though the name is there.
        if match_column(name, columns) is not None and name not in inputs:
            starts.append(name)
            continue
        made.add(name)
        if step is None or name in inputs:
            starts.append(name)
        unit = data.unit if isinstance(step, Lag | UnitMean | RegularPrice) else unit
        time = data.time if isinstance(step, Lag | OthersMean | RegularPrice) else time
        # The split's columns are made together.
        pending += [*inputs, *unit, *([time] if time else []), *(split if name in split else ())]
    needed = Data(
        unit=unit,
        time=time,
        derive={name: text for name, text in data.derive.items() if name in made},
        promotions=data.promotions if made & split else None,
        others_mean={name: market for name, market in data.others_mean.items() if f"{name}_others" in made},
        lags={name: [lag for lag in lags if f"{name}_lag{lag}" in made] for name, lags in data.lags.items()},
        unit_means=[name for name in data.unit_means if f"{name}_mean" in made],
        calendar=data.calendar,
    )
    return needed, starts


def as_written(source: RowSource, rows: pl.DataFrame, data: Data, numbers: Sequence[str]) -> list[pl.Series]:
    """The text of the columns that only pass through, where their values would not spell it: 1.10 or 1E5.

    Columns that the run computes with stay numbers, as `numbers` do. So do those with a decimal comma.
    """
    promotions = data.promotions
    used = [*numbers, *([promotions.price, promotions.regular] if promotions else [])]
    used += [name for key, text in data.derive.items() for name in parse_expression(key, text).inputs]
    kept, written = {match_column(name, rows.columns) for name in used}, []
    for name in source.columns:
        values = rows.get_column(name)
        if name in kept or values.dtype == pl.String or not isinstance(source, Source):
            continue
        if (text := source.as_written(name)) is None:
            continue
        text = text.str.strip_chars()
        spelt = values.cast(pl.String)
        odd = pl.DataFrame({"text": text, "spelt": spelt}).filter(pl.col("text") != pl.col("spelt"))
        is_same = odd["text"].str.to_lowercase() == odd["spelt"].str.strip_suffix(".0")
        if not is_same.all() and not odd["text"].str.contains(",", literal=True).any():
            written.append(text.replace("", None))
    return written


def beside_input(rows: pl.DataFrame, blocks: list[pl.DataFrame]) -> tuple[pl.DataFrame, list[Notice]]:
    """The rows once for each block, and a warning for each column that was renamed."""
    renamed, warnings = {name: f"{name}_input" for name in blocks[0].columns if name in rows}, []
    for name in renamed:
        while renamed[name] in rows:
            renamed[name] += "_"
        warnings.append(Notice("column_renamed", f"The input's column '{name}' is now '{renamed[name]}'."))
    return pl.concat([rows.rename(renamed).hstack(block) for block in blocks]), warnings
