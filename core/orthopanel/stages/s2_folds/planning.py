"""Chooses the scheme and the number of folds, and counts the rows that each round can score."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.config import limits
from orthopanel.config.limits import FEWEST_BLOCKS
from orthopanel.config.models import Config
from orthopanel.design.adoption import UNLINKED, Adoption
from orthopanel.design.reader import TIME_CELL, Partition, Reader
from orthopanel.design.splits import Scheme, Split, block_edges, gaps_hold, time_blocks, training_blocks
from orthopanel.design.unit_effects import UNIT_EFFECTS, UnitEffects
from orthopanel.errors import ConfigError, DataError
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import adopters
from orthopanel.stages.s2_folds.time_choice import TimeChoice, choose_time_effects

UNTRAINED = "unit has no training rows in its fold"
ALONE = "alone in its period (time effects)"
# With up to this many folds, half of one is nearer than a whole one to the default's gap, a tenth of the
# periods. A longer gap only starves the fits: a middle fold of five would train on two fifths of the rows.
_MOST_FOLDS_TO_HALVE = 6
# A fold is starved without this much of the training that a balanced panel would give it.
_KEPT_TRAINING = 2 / 3
# A smaller share of the rows is a sliver. The shortest balanced panels train on a seventh.
_LEAST_TRAINING = 0.1


@dataclass(frozen=True)
class Round:
    """One round of cross-fitting, with the counts of the rows that get a residual in it."""

    split: Split
    dropped: dict[str, int]
    # Units × blocks: rows.
    unit_block_rows: Ints
    unit_count: int
    period_count: int
    # The rows in each time cell, among those with a trained unit.
    time_cell_rows: Ints
    # The mean over rows of 1 / (training rows of the row's unit): the noise in a fixed effect.
    effect_noise: float

    def clustering_periods(self, panel: Panel) -> int:
        """How many periods count as clusters: all, or their effective number if that is under half of all."""
        effective = panel.effective_periods
        return effective if 2 * effective < self.period_count else self.period_count


@dataclass(frozen=True)
class FoldPlan:
    """The split of every round, and the kind of unit effect that the data allow."""

    rounds: list[Round]
    # The kind that is fitted. It is `none` where the data have no units to give effects to.
    unit_effects: str
    # One row for each fold of each round: its periods, and its held-out and training rows.
    layout: pl.DataFrame
    notes: list[Notice]
    warnings: list[Notice]
    # Whether time effects are fitted. The later stages read this, and not the setting.
    time_effects: bool = False
    # None unless several units share the periods.
    time_choice: TimeChoice | None = None

    @property
    def adoption(self) -> Adoption | None:
        """The roll-out of the treatment, in an event study."""
        return self.rounds[0].split.adoption


def make_folds(panel: Panel, config: Config, workspace: Workspace) -> FoldPlan:
    """Assign the rows to blocks for each round of cross-fitting, and say which blocks train each fold.

    With time folds, fold k trains on the blocks l with |k − l| > 1; with unit or random folds, on all the
    others. The kind of unit effect, and whether there are time effects, are settled here too, since they
    decide which rows get a residual. Raises `DataError` if the data are too few for any split.
    """
    if config.model.event_study:
        return _hold_out_treated(panel, workspace)
    settings = config.folds
    # A row holds its lags and its later outcomes, so the gap between folds must cover both.
    panel = replace(panel, longest_lag=panel.longest_lag + config.model.horizons)
    scheme: Scheme = ("nlo" if panel.timeline else "random") if settings.scheme == "auto" else settings.scheme
    notes: list[Notice] = []
    warnings = adopters.staggered_warnings(panel, config, workspace)
    unit_effects = UNIT_EFFECTS[_resolve_unit_effects(panel, config, notes)]()
    sizes = np.minimum(panel.period_rows, 1)
    if scheme == "nlo":
        sizes, is_starved = _period_sizes(panel, config, unit_effects)
        # Time folds that are only starved still beat folds of a handful of units.
        has_units = panel.unit_count >= (settings.count if _time_fold_count(panel, sizes, config) else 2)
        if is_starved and has_units and settings.scheme == "auto" and not unit_effects.is_cross_fitted:
            scheme = "unit"
            message = "The rows are in too few periods for time folds, so folds hold whole units."
            notes.append(Notice("unit_folds", message))
        elif sizes.max() > 1:
            message = "Rows are spread unevenly over time, so blocks hold equal rows, not equal periods."
            notes.append(Notice("blocks_of_equal_rows", message))
    if scheme == "unit" and unit_effects.is_cross_fitted:
        raise ConfigError(
            "folds.scheme: unit holds out whole units, so their effects cannot be learnt. "
            "Set model.unit_effects: local, which needs no training rows, or use time folds."
        )
    if scheme == "random" and panel.timeline:
        message = "Random folds train on the neighbours of held-out periods. Prefer folds.scheme: nlo."
        warnings.append(Notice("random_folds_in_time", message))
    count = _fold_count(panel, sizes, config, scheme, notes)
    time_effects, choice = choose_time_effects(panel, config, unit_effects, notes, warnings, workspace)
    rounds = []
    for repeat in range(settings.repeats):
        if scheme == "nlo":
            split = _time_split(panel, sizes, count, unit_effects, repeat, settings.repeats)
        else:
            size = panel.rows if scheme == "random" else panel.unit_count
            blocks = (np.random.default_rng([settings.seed, repeat]).permutation(size) % count).astype(
                np.uint8
            )
            split = Split(scheme, ~np.eye(count, dtype=bool), blocks, None, None)
        rounds.append(_count_round(panel, split, unit_effects, time_effects, workspace))
    untrained = rounds[0].dropped.get(UNTRAINED, 0)
    if untrained > 0.1 * panel.rows:
        message = (
            f"{untrained / panel.rows:.0%} of the rows were dropped because their unit has no rows in "
            "the fold's training periods. Set model.unit_effects: local, which keeps them."
        )
        warnings.append(Notice("many_rows_dropped", message))
    layout = _layout(panel, rounds)
    warnings += _thin_training_warnings(layout, panel.rows, scheme)
    return FoldPlan(rounds, unit_effects.name, layout, notes, warnings, time_effects, choice)


def _hold_out_treated(panel: Panel, workspace: Workspace) -> FoldPlan:
    """An event study's one fold, which trains on the untreated rows."""
    adoption = adopters.find_adoption(panel, workspace)
    counts = adopters.count_rows(panel, adoption, workspace)
    used, unlinked = counts.untreated + counts.compared, int(counts.unlinked.sum())
    dropped = {
        adopters.ALWAYS_TREATED: panel.rows - int(used.sum()) - unlinked,
        adopters.NO_COMPARISON: unlinked,
    }
    blocks = np.zeros(panel.unit_count, dtype=np.uint8)
    only = Round(
        split=Split("untreated", np.ones((1, 1), dtype=bool), blocks, None, None, adoption),
        dropped={reason: rows for reason, rows in dropped.items() if rows},
        unit_block_rows=np.zeros((0, 1), dtype=np.int32),
        unit_count=int(np.count_nonzero(adoption.unit_set != UNLINKED)),
        period_count=int(used.reshape(-1, len(panel.period_rows)).any(axis=0).sum()),
        time_cell_rows=used,
        effect_noise=0.0,
    )
    layout = _layout(panel, [only]).with_columns(
        rows=counts.compared.sum(), training_rows=counts.untreated.sum()
    )
    return FoldPlan([only], "local", layout, adopters.describe_adoption(panel, adoption, counts), [], True)


def _resolve_unit_effects(panel: Panel, config: Config, notes: list[Notice]) -> str:
    """The kind of unit effect that can be fitted, with a note where it is not the one asked for."""
    asked = config.model.unit_effects
    # A single series has no unit effect, but its level can still drift.
    if asked == "none" or (panel.unit_count == 1 and not (asked == "local" and panel.timeline)):
        if asked != "none":
            notes.append(Notice("no_unit_effects", "There are no separate units, so an intercept is fitted."))
        return "none"
    if panel.timeline is None and panel.unit_count >= panel.rows:
        notes.append(Notice("no_unit_effects", "Each unit has one row, so only an intercept is fitted."))
        return "none"
    if asked == "fixed" and (config.model.horizons or panel.roles.has_log_link):
        key = "model.horizons" if config.model.horizons else "the log link"
        message = (
            f"Under {key}, each unit's fixed effect is fitted on all of its rows, as with model.window: all."
        )
        notes.append(Notice("fixed_on_all_rows", message))
        return "local"
    return asked


def _period_sizes(panel: Panel, config: Config, unit_effects: UnitEffects) -> tuple[Ints, bool]:
    """Return each period's size for cutting blocks, and whether some time fold is short of training rows.

    Periods have equal sizes, unless that leaves a fold short and sizing them by their rows does better.
    """

    def least_training(sizes: Ints) -> list[float]:
        """The least share of the rows, of the periods and of the blocks that trains any fold."""
        if (count := _time_fold_count(panel, sizes, config)) == 0:
            return [0.0, 0.0, 0.0]
        split = _time_split(panel, sizes, count, unit_effects, 0, 1)
        by_block = [*(np.bincount(split.blocks, each) for each in (rows, equal)), np.ones(split.block_count)]
        return [float((split.trains @ each).min() / each.sum()) for each in by_block]

    rows, equal = panel.period_rows, np.minimum(panel.period_rows, 1)
    training, of_periods, _ = least_training(equal)
    if training > _KEPT_TRAINING * of_periods:
        return equal, False
    by_rows, _, of_blocks = least_training(rows)
    return rows if by_rows > training else equal, by_rows <= _KEPT_TRAINING * of_blocks


def _time_split(
    panel: Panel, sizes: Ints, count: int, unit_effects: UnitEffects, repeat: int, repeats: int
) -> Split:
    """One round's time folds, from blocks of periods that count for `sizes`."""
    pieces, used = 2 if unit_effects.is_local and _can_halve(panel, sizes, count) else 1, sizes > 0
    blocks = time_blocks(_calendar(panel), sizes, panel.longest_lag, pieces * count, repeat, repeats)
    trains = training_blocks(_calendar(panel)[used], blocks[used], panel.longest_lag)
    return Split("nlo", np.asarray(trains.reshape(count, pieces, -1).all(axis=1)), blocks, None, None)


def _thin_training_warnings(layout: pl.DataFrame, rows: int, scheme: Scheme) -> list[Notice]:
    """Warn if some fold's first stage is learnt from a sliver of the rows."""
    fold = layout.sort("training_rows", maintain_order=True).row(0, named=True)
    if fold["training_rows"] >= _LEAST_TRAINING * rows:
        return []
    cause, remedy = "a few units hold most of them", "folds.scheme: nlo, if there is a time column"
    if scheme == "nlo":
        cause = "most of them are in a few periods"
        remedy = "folds.scheme: unit, with model.unit_effects: local"
    message = (
        f"A fold of {fold['rows']:,} rows is trained on only {fold['training_rows']:,} of the {rows:,} rows, "
        f"because {cause}. Estimates may be far off. Set {remedy}."
    )
    return [Notice("thin_training", message)]


def _time_fold_count(panel: Panel, sizes: Ints, config: Config) -> int:
    """The number of time folds that the periods allow, or 0."""
    count = _most_time_blocks(panel, sizes, config.folds.count)
    # Where a stated count makes blocks shorter than the longest lag, more neighbours are left out.
    if count and "count" in config.folds.model_fields_set:
        return min(config.folds.count, int(np.count_nonzero(sizes)))
    return count


def _fold_count(panel: Panel, sizes: Ints, config: Config, scheme: Scheme, notes: list[Notice]) -> int:
    asked = config.folds.count
    if scheme == "nlo":
        count = _time_fold_count(panel, sizes, config)
        shortage = f"{np.count_nonzero(panel.period_rows)} usable periods"
        if panel.longest_lag > 1 and count < np.count_nonzero(panel.period_rows):
            reach = "the longest lag plus model.horizons" if config.model.horizons else "the longest lag"
            shortage += f", and blocks must be as long as {reach}, {panel.longest_lag}"
    else:
        available = panel.rows // 2 if scheme == "random" else panel.unit_count
        count = min(asked, available) if available >= 2 else 0
        shortage = f"{panel.rows} usable rows" if scheme == "random" else f"{panel.unit_count} units"
    if count == 0:
        raise DataError(
            f"Too little data for cross-fitting: there are {shortage}. Time folds need {FEWEST_BLOCKS} "
            "blocks; with many units and few periods, set model.unit_effects: local and folds.scheme: auto."
        )
    if count < asked:
        if "count" in config.folds.model_fields_set:
            raise DataError(f"folds.count: {asked} cannot work: there are {shortage}. Use {count} or fewer.")
        notes.append(
            Notice("fewer_folds", f"folds.count was lowered from {asked} to {count}: there are {shortage}.")
        )
    return count


def _most_time_blocks(panel: Panel, sizes: Ints, most: int) -> int:
    """The largest number of blocks that no lag reaches across, or 0."""
    numbers, sizes = _calendar(panel)[sizes > 0], sizes[sizes > 0]
    counts = range(min(most, len(numbers)), FEWEST_BLOCKS - 1, -1)
    return next((k for k in counts if gaps_hold(numbers, block_edges(sizes, k), panel.longest_lag)), 0)


def _can_halve(panel: Panel, sizes: Ints, count: int) -> bool:
    """Whether folds are long enough to leave out only the nearer half of each neighbour."""
    return count <= _MOST_FOLDS_TO_HALVE and _most_time_blocks(panel, sizes, 2 * count) == 2 * count


def _calendar(panel: Panel) -> Ints:
    assert panel.timeline is not None
    return panel.timeline.numbers


def _count_round(
    panel: Panel, split: Split, unit_effects: UnitEffects, time_effects: bool, workspace: Workspace
) -> Round:
    """Count the rows that get a residual under `split`, and mark in it those that cannot."""
    fixed = unit_effects.need_training_rows
    cells = math.prod(panel.time_cell_shape)
    if cells > max(limits.FIRST_STAGE_COLUMNS, len(panel.period_rows)):
        raise DataError(
            f"model.time_effects makes {cells:,} effects, above the limit of {limits.FIRST_STAGE_COLUMNS:,}. "
            "Use coarser columns."
        )
    count = partial(_count_part, reader=panel.reader([], []), split=split, fixed=fixed, cells=cells)
    counts = np.zeros((panel.unit_count, split.block_count))
    cell_rows = np.zeros(cells, dtype=np.int64)
    for first_unit, unit_counts, scored_cells in workspace.map("count", count, panel.partitions):
        counts[first_unit : first_unit + len(unit_counts)] = unit_counts
        cell_rows += scored_cells
    training_rows, block_rows, counts = counts @ split.trains.T, counts, split.by_fold(counts.T).T
    scored = (training_rows > 0) | (counts == 0) | (not fixed)
    lone = (cell_rows == 1) & time_effects
    dropped = {UNTRAINED: int(counts[~scored].sum()), ALONE: int(lone.sum())}
    dropped = {reason: rows for reason, rows in dropped.items() if rows}
    if sum(dropped.values()) == panel.rows:
        remedy = "model.time_effects: false" if lone.any() else "model.unit_effects: local"
        reasons = "; ".join(f"{rows:,} {reason}" for reason, rows in dropped.items())
        raise DataError(f"No rows are left after folding: {reasons}. Set {remedy}.")
    if (training_rows.sum(axis=0) == 0).any():
        raise DataError("A fold has no training rows. Lower folds.count, or change folds.scheme.")
    held_out = counts * scored
    return Round(
        split=replace(
            split, scored=None if scored.all() else scored, lone_cells=lone if lone.any() else None
        ),
        dropped=dropped,
        unit_block_rows=block_rows.astype(np.int32),
        unit_count=int(np.count_nonzero(held_out.sum(axis=1))),
        period_count=int((cell_rows * ~lone).reshape(-1, len(panel.period_rows)).any(axis=0).sum()),
        time_cell_rows=cell_rows,
        effect_noise=float((held_out / np.maximum(training_rows, 1)).sum() / held_out.sum())
        if fixed
        else 0.0,
    )


def _count_part(
    partition: Partition, reader: Reader, split: Split, fixed: bool, cells: int
) -> tuple[int, Floats, Ints]:
    """The first unit, rows by unit and block, and rows by time cell among those with a trained unit."""
    arrays = reader.read(partition.part)
    unit, time_cell = arrays.unit, arrays.codes[TIME_CELL]
    blocks = split.block_count
    cell = (unit - unit[0]).astype(np.int64) * blocks + split.block_of(arrays, partition.first_row)
    counts = np.bincount(cell, minlength=int(unit[-1] - unit[0] + 1) * blocks).reshape(-1, blocks)
    # Under fixed effects each fold is one block.
    if fixed and (untrained := ((counts @ split.trains.T) == 0) & (counts > 0)).any():
        time_cell = time_cell[~untrained.ravel()[cell]]
    return int(unit[0]), counts.astype(float), np.bincount(time_cell, minlength=cells)


def _layout(panel: Panel, rounds: list[Round]) -> pl.DataFrame:
    rows = []
    for repeat, each in enumerate(rounds):
        split, block_rows = each.split, each.unit_block_rows.sum(axis=0, dtype=np.int64)
        fold_rows, whole = split.by_fold(block_rows), split.trains_whole
        halves = (split.by_fold(split.trains.T).T > 0) & ~whole
        for fold, trains in enumerate(split.trains):
            first = last = periods = None
            if split.scheme == "nlo" and panel.timeline:
                inside = np.flatnonzero(
                    (split.blocks // split.blocks_in_a_fold == fold) & (panel.period_rows > 0)
                )
                first, last = panel.timeline.labels[inside[0]], panel.timeline.labels[inside[-1]]
                periods = len(inside)
            sizes = int(fold_rows[fold]), int(block_rows[trains].sum())
            others = (np.flatnonzero(each[fold]).tolist() for each in (whole, halves))
            rows.append((repeat, fold, first, last, periods, *sizes, *others))
    schema = {
        **dict.fromkeys(("repeat", "fold"), pl.Int64()),
        **dict.fromkeys(("first_period", "last_period"), pl.String()),
        **dict.fromkeys(("periods", "rows", "training_rows"), pl.Int64()),
        **dict.fromkeys(("training_folds", "half_training_folds"), pl.List(pl.Int64)),
    }
    return pl.DataFrame(rows, schema=schema, orient="row")
