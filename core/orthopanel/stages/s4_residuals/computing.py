"""Writes every round's residuals, and finds what has vanished from them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints, add_up
from orthopanel._base.notices import Notice
from orthopanel.data.columns.keys import ROW
from orthopanel.design.dictionary import FITTED, Dictionary, residual_column
from orthopanel.design.influence import TimeSums
from orthopanel.design.leads import LeadResiduals
from orthopanel.design.log_link import RELATIVE_MEAN
from orthopanel.design.moment import ROOT_OF_MEAN, ResidualPartition
from orthopanel.design.products import grouped_products
from orthopanel.design.splits import Split
from orthopanel.design.time_effects import TimeCells, fit_time_effects
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Key, Part, PartStore, Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage import FirstStageFit
from orthopanel.stages.s4_residuals import checks
from orthopanel.stages.s4_residuals.checks import ResidualSums, sum_residuals
from orthopanel.stages.s4_residuals.predicting import PredictionTask, Predictor, later_residuals
from orthopanel.stages.s4_residuals.treated_rows import store_treated_rows

# Residuals with less than this share of the variance are rounding noise.
_VANISHED = 1e-12
# Combinations of standardised instruments with less than this share of variance are rounding noise.
_COLLINEAR = 1e-10


@dataclass(frozen=True)
class Residuals:
    """The stored V̂, Ỹ and Z̃ of every round, and how well the first stage predicted held-out rows."""

    # For each round, the stored residuals of each of the panel's partitions.
    rounds: list[list[Part]]
    # Treatments × columns of K: zero, or why that group has no effect. It is the dictionary's table, with the
    # groups added whose residuals turned out to vanish.
    unusable: Ints
    # For each target, whether nothing is left of it.
    vanished: Flags
    held_out_fit: pl.DataFrame
    held_out_r2: dict[str, float]
    overlap: list[dict[str, float | str]]
    warnings: list[Notice]
    # For each round, the result of `instrument_weights`: folds × instruments × treatments.
    instrument_weights: list[Floats]
    # With horizons: for each round, a part for each of `partitions`.
    leads: list[list[Part]] = field(default_factory=list)
    # Where time effects span groups: like `rounds`, the parts of `ResidualPartition.with_time`.
    with_time: list[list[Part]] = field(default_factory=list)

    def partitions(self, panel: Panel, folds: FoldPlan, repeat: int) -> list[ResidualPartition]:
        """One round's residuals beside the panel's rows, less the partitions that have none."""
        split, weights = folds.rounds[repeat].split, self.instrument_weights[repeat]
        filled = [each for each in panel.partitions if self.rounds[repeat][each.number].rows]
        return [
            ResidualPartition(
                each,
                self.rounds[repeat][each.number],
                split,
                weights,
                self.leads[repeat][place] if self.leads else None,
                self.with_time[repeat][each.number] if self.with_time else None,
            )
            for place, each in enumerate(filled)
        ]


def compute_residuals(
    panel: Panel, folds: FoldPlan, first_stage: FirstStageFit, workspace: Workspace
) -> Residuals:
    """Predict every row from the fold that holds it out, store the residuals V̂ and Ỹ, and check them.

    Time effects that the first stage could not learn for held-out periods are removed here. With horizons,
    the later targets' residuals are stored too. Raises `DataError` if nothing is left of a treatment or an
    instrument.
    """
    dictionary, treatments = first_stage.dictionary, panel.roles.treatments
    if folds.adoption and first_stage.untreated:
        stored = store_treated_rows(panel, folds.adoption, dictionary, first_stage.untreated, workspace)
        no_fit, none = checks.held_out_table([]), np.zeros((1, 0, 1))
        return Residuals([stored], dictionary.unusable, np.zeros(1, bool), no_fit, {}, [], [], [none])
    rounds, with_time, sums, weights, time = [], [], [], [], dictionary.time_effects
    for repeat, (each, fitted) in enumerate(zip(folds.rounds, first_stage.rounds, strict=True)):
        jobs = [
            PredictionTask(
                partition,
                {name: effects[:, partition.units] for name, effects in fitted.unit_effects.items()},
                fitted.predictions[partition.number] if fitted.predictions else None,
                None if panel.units is None else panel.units[partition.units],
            )
            for partition in panel.partitions
        ]
        predictor = Predictor(dictionary, each.split, fitted.coefficients, first_stage.logit)
        names = [equation.name for equation in dictionary.design.equations]
        # Only linear equations beside local effects hold them, in the cells' indicators or in an exact table.
        is_held = dictionary.unit_effects.is_local and not (fitted.predictions or first_stage.logit)
        if time and not (is_held and (len(dictionary.design.period_columns) or not time.span_groups)):
            fit = fit_time_effects(
                partial(_read_residuals, predictor), jobs, panel.rows, time.cells, workspace
            )
            predictor = replace(predictor, time_effects=dict(zip(names, fit.effects, strict=True)))
        if time and time.span_groups:
            surprises = _with_firm_part(time.innovations(names[:-1]), panel, dictionary, workspace)
            predictor = replace(predictor, innovations=dict(zip(names[:-1], surprises, strict=True)))
        times = panel.timeline.values if panel.timeline else None
        write = partial(_write_part, predictor, times, treatments, workspace.store, _prefix(repeat))
        parts, summed, products = _add_up(workspace.map("residuals", write, jobs))
        rounds.append([part for part, *_ in parts])
        with_time += [[part for _, part in parts]] if predictor.innovations else []
        sums.append(summed)
        weights.append(instrument_weights(products, each.split, len(treatments)))

    total = sums[0]
    vanished = {
        name: each.residual_square.sum() <= _VANISHED * each.variation() for name, each in total.items()
    }
    unusable = dictionary.unusable.copy()
    groups = unusable[:, : dictionary.modifiers.first_continuous]
    for name in filter(vanished.get, (*treatments, *panel.roles.instruments)):
        raise DataError(
            f"Nothing is left of the {'treatment' if name in treatments else 'instrument'} '{name}' once the "
            "controls and the unit and time effects are removed. Remove whichever determines it: "
            "model.controls, model.unit_effects or model.time_effects."
        )
    for name, reasons in zip(treatments, groups, strict=True):
        own = total[name]
        least = _VANISHED * own.variation() / own.weight.sum() * own.level_weight.sum(axis=1)
        reasons[(reasons == 0) & (own.level_square.sum(axis=1) <= least)] = FITTED
    r_squared = {name: total[name].r_squared() for name in (*treatments, panel.roles.outcome)}
    overlap = [checks.overlap(name, total[name]) for name in treatments if first_stage.logit]
    first = folds.rounds[0]
    warnings = checks.poor_fit_warnings(
        r_squared, total[panel.roles.outcome].weight.sum(), dictionary.effect_noise
    )
    weighed = f"'{panel.roles.outcome}'" if panel.roles.has_log_link else "the rows"
    indexes = panel.rivals.indexes if panel.rivals else []
    for position, name in enumerate(each for each in treatments if each not in indexes):
        levels = checks.Levels(name, position, dictionary.modifiers, groups[position] > 0)
        warnings += checks.little_variation_warnings(levels, total[name], dictionary.relative_noise[position])
        warnings += checks.few_period_warnings(levels, total[name]) if first.split.scheme == "nlo" else []
        # A square always rests on the units with the largest values, so only its base is looked at.
        warnings += (
            [] if name in panel.roles.transformed else checks.few_unit_warnings(levels, total[name], weighed)
        )
    residuals = Residuals(
        rounds=rounds,
        unusable=unusable,
        vanished=np.array([vanished[target.name] for target in dictionary.targets]),
        held_out_fit=checks.held_out_table(sums),
        held_out_r2=r_squared,
        overlap=overlap,
        warnings=[*warnings, *checks.overlap_warnings(overlap)],
        instrument_weights=weights,
        with_time=with_time,
    )
    leads = []
    for repeat, horizons in enumerate(first_stage.later):
        if horizons and panel.timeline:
            predict = partial(
                later_residuals,
                dictionary,
                [(h.coefficients, h.time_effects) for h in horizons],
                panel.timeline.numbers,
            )
            tasks = [
                (part, [h.predictions[part.panel.number] for h in horizons if h.predictions])
                for part in residuals.partitions(panel, folds, repeat)
            ]
            write_later = partial(_write_later_part, predict, workspace.store, _prefix(repeat))
            leads.append(list(workspace.map("horizons", write_later, tasks)))
    return replace(residuals, leads=leads)


def _prefix(repeat: int) -> str:
    return f"repeat-{repeat}/" if repeat else ""


def _add_up(
    written: Iterable[tuple[list[Part], dict[str, ResidualSums], Floats]],
) -> tuple[list[list[Part]], dict[str, ResidualSums], Floats]:
    """Collect the results of `_write_part`. The sums can be large, so each is added as it comes."""
    parts, products = [], []
    total: dict[str, ResidualSums] = {}
    for part, sums, of_instruments in written:
        parts.append(part)
        products.append(of_instruments)
        total = {name: total[name] + each for name, each in sums.items()} if total else sums
    return parts, total, np.sum(products, axis=0)


def _with_firm_part(effects: Floats, panel: Panel, dictionary: Dictionary, workspace: Workspace) -> Floats:
    """Stack the time `effects` (series × cells) with their firm part, as series × 2 × cells.

    The firm part is their projection on the patterns over time that the unit effects leave well determined:
    see `FIRM_SHARE` in `design.time_effects`.
    """
    firm = effects
    if dictionary.unit_effects.is_local:
        sums = add_up(
            workspace.map("time effects", partial(_ties, dictionary, effects.shape[1]), panel.parts)
        )
        firm = (sums.firm_inverse @ (sums.ties @ effects.T)).T
    return np.stack([effects, firm], axis=1)


def _ties(dictionary: Dictionary, cells: int, part: Part) -> TimeSums:
    arrays = dictionary.read(part, with_numbers=False)
    ties = TimeCells.of(arrays, dictionary.unit_effects.spells(arrays)).ties(cells)
    return TimeSums(*ties, sparse.csr_array((0, cells)))


def _read_residuals(predictor: Predictor, job: PredictionTask, _: bool) -> tuple[TimeCells, Floats]:
    """The held-out rows' time cells, and each equation's residuals with their time effects still in them."""
    rows, effects = predictor.residuals(job, actual_treatment=True), predictor.dictionary.unit_effects
    spells = effects.spells(rows.arrays) if effects.is_local and rows.arrays.count else None
    return TimeCells.of(rows.arrays, spells), np.array(list(rows.residuals.values()))


def _write_part(
    predictor: Predictor,
    times: pl.DataFrame | None,
    treatments: list[str],
    store: PartStore,
    prefix: str,
    job: PredictionTask,
) -> tuple[list[Part], dict[str, ResidualSums], Floats]:
    """Stores a partition's residuals beside its keys.

    Returns the stored parts, each equation's sums, and the products that `instrument_weights` needs.
    """
    rows, partition, dictionary = predictor.residuals(job), job.partition, predictor.dictionary
    unit = rows.arrays.unit - np.uint32(partition.units.start)
    keys = [] if job.units is None else [Key(column, unit) for column in job.units]
    ours = [pl.Series("fold", rows.fold.astype(np.int32))]
    # With √μ̂ in the residuals, the later stages' least squares is the log link's Newton step.
    root = np.sqrt(rows.arrays.numbers[RELATIVE_MEAN]) if dictionary.exponential_mean else None
    ours += [
        pl.Series(residual_column(name), values if root is None else root * values)
        for name, values in rows.residuals.items()
    ]
    if times is None:
        source_row = partition.part.load([ROW]).to_series().alias("row")
        ours.insert(0, source_row if rows.keep is None else source_row.filter(pl.Series(rows.keep)))
    else:
        keys.append(Key(times.to_series(), rows.arrays.period))
    # A key column that has one of our names gives way.
    taken = {column.name for column in ours}
    keys = [Key(key.alias(f"{key.name}_") if key.name in taken else key, at) for key, at in keys]
    frame = pl.DataFrame(ours)
    if times is None:
        order = frame["row"].arg_sort().to_numpy()
        frame, keys = frame[order], [Key(key, at[order]) for key, at in keys]
    parts = [store.put(f"{prefix}part-{partition.number:05d}", frame, keys)]
    if rows.with_time:
        columns = (
            rows.with_time
            if root is None
            else {name: root * each for name, each in rows.with_time.items()} | {ROOT_OF_MEAN: root}
        )
        parts.append(store.put(f"{prefix}with-time/part-{partition.number:05d}", pl.DataFrame(columns)))
    sums = {
        each.name: sum_residuals(
            rows, each, predictor.split.count, dictionary.modifiers if each.name in treatments else None
        )
        for each in dictionary.design.equations
    }
    names = [*treatments, *(each.name for each in dictionary.instruments)]
    series, fold = np.array([rows.residuals[name] for name in names]), rows.fold.astype(np.int32)
    return parts, sums, grouped_products(series, rows.arrays.weight, fold, predictor.split.count)


def _write_later_part(
    predict: Callable[..., LeadResiduals],
    store: PartStore,
    prefix: str,
    task: tuple[ResidualPartition, list[Part]],
) -> Part:
    """Stores a partition's later residuals. `task` is the partition and its estimators' predictions."""
    return store.put(f"{prefix}later/part-{task[0].panel.number:05d}", predict(*task).frame())


def instrument_weights(products: Floats, split: Split, treatments: int) -> Floats:
    """Folds × instruments × treatments: the π that combines the instruments into each treatment's predictor.

        Z̃_k = Σ_j π_jk · Z̃_j ≈ E[P_k | Z, X] − E[P_k | X]

    `products` holds each fold's Σ w · r r′, for the residuals r of the treatments and then the instruments.
    A fold's π is the regression of V̂ on the instruments' residuals in other folds.

    If two folds each learnt from the other, the noise in weak instruments' π would correlate their scores. So
    a fold learns only from the half of the others that follow it, going round.
    """
    count = products.shape[1] - treatments
    if count < treatments or count == 1:
        return np.tile(np.eye(count, treatments), (split.count, 1, 1))
    if count == treatments:
        # One invertible π for all folds changes no estimate, so it may come from all rows. It pairs each
        # treatment with its own predictor, which counts in a group where another treatment has no effect.
        return np.tile(_regress(products.sum(axis=0), treatments), (split.count, 1, 1))
    every = np.arange(split.count)
    steps = (every - every[:, None]) % split.count
    follows = (2 * steps < split.count) | ((2 * steps == split.count) & (every > every[:, None]))
    trains = split.trains_whole & (products[:, 0, 0] > 0)
    weights = []
    for fold in every:
        chosen = next(
            each for each in (trains[fold] & follows[fold], trains[fold], every != fold) if each.any()
        )
        weights.append(_regress(products[chosen].sum(axis=0), treatments))
    return np.array(weights)


def _regress(products: Floats, treatments: int) -> Floats:
    """Instruments × treatments: π = (Σ w · Z̃Z̃′)⁺ Σ w · Z̃V̂′, solved on the correlation scale."""
    scale = np.sqrt(np.maximum(products.diagonal()[treatments:], 1e-300))[:, None]
    squares, with_treatments = products[treatments:, treatments:], products[treatments:, :treatments]
    return np.linalg.lstsq(squares / (scale * scale.T), with_treatments / scale, rcond=_COLLINEAR)[0] / scale
