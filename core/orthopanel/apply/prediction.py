"""Gives new rows their effects from a finished run."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.apply.joining import with_joins
from orthopanel.apply.rebuilding import columns_needed, rebuild_columns
from orthopanel.config.loading import parse_config
from orthopanel.data.prepare import account_of
from orthopanel.data.rows import Rows
from orthopanel.data.sources import frame_source, match_column
from orthopanel.effects.effect_model import EffectModel
from orthopanel.effects.row_effects import row_effects
from orthopanel.results import Results


@dataclass(frozen=True)
class Prediction:
    # The source's and any joined columns, then treatment, estimate, std_error, ci_low, ci_high and flag.
    frame: pl.DataFrame
    warnings: list[Notice]


def predict_frame(results: Results, frame: Any) -> pl.DataFrame:
    return predict_source(results, frame_source(frame, parse_config(results.config).data.read)).frame


def predict_source(results: Results, source: Rows) -> Prediction:
    model: EffectModel = results.item("effect_model")
    data = parse_config(results.config).data
    wanted, own = [*model.modifiers.starts, *model.modifiers.continuous], source.columns
    needed = columns_needed(data, wanted, own)
    source = with_joins(source, data, needed)
    labels = (match_column(name, source.columns) for name in (*model.modifiers.starts, *data.unit))
    source.declare(labels=[name for name in labels if name is not None])
    joined = (match_column(name, source.columns) for name in needed)
    rows = source.read(list(dict.fromkeys([*own, *filter(None, joined)])))
    columns = rebuild_columns(source, rows, data, wanted)
    blocks = [
        row_effects(model, position, columns).insert_column(
            0, pl.repeat(name, rows.height, eager=True).alias("treatment")
        )
        for position, name in enumerate(model.treatments)
    ]
    account = account_of(source, must_match=False)
    warnings = [*account.notes, *account.warnings]
    renamed = {name: f"{name}_input" for name in blocks[0].columns if name in rows}
    for name in renamed:
        while renamed[name] in rows:
            renamed[name] += "_"
        warnings.append(Notice("column_renamed", f"The input's column '{name}' is now '{renamed[name]}'."))
    frame = pl.concat([rows.rename(renamed).hstack(block) for block in blocks])
    for flag, count in frame["flag"].drop_nulls().value_counts().sort("flag").iter_rows():
        warnings.append(Notice("rows_flagged", f"{count:,} of {frame.height:,} rows are flagged: {flag}."))
    return Prediction(frame, warnings)
