"""Gives new rows their effects from a finished run."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.apply.new_rows import as_written, beside_input, rebuild_columns, settings_needed, with_joins
from orthopanel.config.loading import parse_config
from orthopanel.data.prepare import account_of
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import match_column
from orthopanel.design.leaves import is_one_tree
from orthopanel.effects.effect_model import EffectModel
from orthopanel.effects.row_effects import row_effects
from orthopanel.effects.shrinkage import COLUMNS, FEWEST_GROUPS
from orthopanel.errors import ConfigError
from orthopanel.results import Results


@dataclass(frozen=True)
class Prediction:
    # The source's and any joined columns, then treatment, estimate, std_error, ci_low, ci_high and flag.
    frame: pl.DataFrame
    warnings: list[Notice]


def predict_source(results: Results, source: RowSource, shrunk: bool = False) -> Prediction:
    model: EffectModel = results.item("effect_model")
    config = parse_config(results.config)
    data = config.data
    of_levels = _shrunk_levels(results, model) if shrunk else [None] * len(model.treatments)
    wanted, own = [*model.modifiers.starts, *model.modifiers.continuous], source.columns
    _, needed = settings_needed(data, wanted, own)
    given, source = source, with_joins(source, data, needed)
    labels = (match_column(name, source.columns) for name in (*model.modifiers.starts, *data.unit))
    source.declare(labels=[name for name in labels if name is not None])
    joined = (match_column(name, source.columns) for name in needed)
    rows = source.read(list(dict.fromkeys([*own, *filter(None, joined)])))
    columns = rebuild_columns(source, rows, data, wanted)
    blocks = [
        row_effects(model, position, columns, of_levels[position]).insert_column(
            0, pl.repeat(name, rows.height, eager=True).alias("treatment")
        )
        # The run's treatments may go on with the rivals' indexes, which mean little outside the pairs.
        for position, name in enumerate(config.model.treatment)
    ]
    account = account_of(source, must_match=False)
    numbers = [*model.modifiers.continuous, *model.treatments, results.config["model"]["outcome"]]
    frame, renamed = beside_input(rows.with_columns(as_written(given, rows, data, numbers)), blocks)
    warnings = [*account.notes, *account.warnings, *renamed]
    for flag, count in frame["flag"].drop_nulls().value_counts().sort("flag").iter_rows():
        warnings.append(Notice("rows_flagged", f"{count:,} of {frame.height:,} rows are flagged: {flag}."))
    return Prediction(frame, warnings)


def _shrunk_levels(results: Results, model: EffectModel) -> Sequence[pl.DataFrame | None]:
    """For each treatment, the shrunk estimates of the overall effect and of each level."""
    if not is_one_tree(model.modifiers.groupings, model.modifiers.continuous):
        raise ConfigError(
            "Shrunk estimates are for a run whose effect depends on one grouping, or on one hierarchy."
        )
    effects = results.effects
    if COLUMNS[0] not in effects.columns:
        raise ConfigError("This run is from an earlier release, and has no shrunk estimates. Run it again.")
    if effects[COLUMNS[0]].is_null().all():
        raise ConfigError(
            f"This run has no shrunk estimates: they need over {FEWEST_GROUPS} groups with an error."
        )
    return [effects.filter(treatment=name).select(COLUMNS) for name in model.treatments]
