"""Stage 4: each row's residuals, from the models of the fold that holds it out.

The outcome equation was fitted on the actual treatment. Its prediction uses the fitted treatment, so
that the outcome's residual keeps the effect of the treatment's.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from orthopanel.arrays import Flags, Floats, Ints
from orthopanel.design.reader import Arrays, Reader
from orthopanel.design.splits import Split
from orthopanel.errors import DataError
from orthopanel.inference.first_stage_checks import (
    ResidualSums,
    first_stage_warnings,
    held_out_table,
    overlap_summary,
    sum_residuals,
)
from orthopanel.notices import Notice
from orthopanel.panel.keys import ROW
from orthopanel.stages.dictionary import FITTED, Dictionary
from orthopanel.stages.first_stage import FirstStageFit, FittedRound, read_arrays
from orthopanel.stages.folds import Folds, Located, locate
from orthopanel.stages.panel import Panel
from orthopanel.workspace import Part, Shelf, Workspace

# Residuals with less than this share of the variance are rounding noise.
_VANISHED = 1e-12


@dataclass(frozen=True)
class Residuals:
    # For each round, one part for each of the panel's.
    rounds: list[list[Part]]
    # The residual columns: the targets', then the outcome's.
    columns: list[str]
    # As in the dictionary, with the groups whose residuals turned out to vanish.
    unusable: Ints
    # For each target, whether nothing is left of it.
    vanished: Flags
    held_out_fit: pl.DataFrame
    held_out_r2: dict[str, float]
    overlap: list[dict[str, float | str]]
    warnings: list[Notice]


@dataclass(frozen=True)
class _Job:
    located: Located
    # Equations × folds × this partition's units.
    unit_effects: Floats | None
    predictions: Part | None
    units: pl.DataFrame | None


@dataclass(frozen=True)
class _Predictor:
    reader: Reader
    dictionary: Dictionary
    split: Split
    coefficients: Floats | None
    logit: bool
    # Equations × periods, once they are known.
    period_effects: Floats | None = None

    def residuals(
        self, job: _Job, actual_treatment: bool = False
    ) -> tuple[Arrays, Ints, Flags | None, Floats]:
        """The rows that get a residual, their folds, which rows those are, and equations × rows."""
        design = self.dictionary.design
        equations = [*design.treatments, design.outcome]
        arrays = read_arrays(job.located.part, self.reader, self.dictionary)
        fold = self.split.block_of(arrays, job.located.first_row)
        keep = self.split.scored_rows(arrays, fold)
        arrays, fold = arrays.take(keep), fold if keep is None else fold[keep]
        residuals = np.array([arrays.numbers[equation.name] for equation in equations])
        if self.period_effects is not None:
            residuals -= self.period_effects[:, arrays.period]
        if job.predictions is not None:
            predictions = job.predictions.load().to_numpy().T
            residuals -= predictions if keep is None else predictions[:, keep]
        if self.coefficients is None:
            return arrays, fold, keep, residuals
        rows = arrays.rows(design.layout)
        cell = fold.astype(np.int64) * (job.located.units.stop - job.located.units.start)
        cell += arrays.unit - job.located.units.start
        for position, equation in enumerate(equations):
            is_outcome = equation is design.outcome
            if is_outcome and not actual_treatment:
                fitted = {
                    e.name: arrays.numbers[e.name] - r
                    for e, r in zip(design.treatments, residuals, strict=False)
                }
                for values, variable in zip(rows.values, design.layout.variables, strict=True):
                    if not fitted.keys().isdisjoint(variable.columns):
                        variable.fill(values, arrays.numbers | fitted)
            index = design.layout.predict(rows, self.coefficients[position], fold)
            if job.unit_effects is not None:
                index += job.unit_effects[position].take(cell)
            residuals[position] -= equation.prediction(index, self.logit and not is_outcome)
        return arrays, fold, keep, residuals


def compute_residuals(
    panel: Panel, folds: Folds, first_stage: FirstStageFit, time_effects: bool, workspace: Workspace
) -> Residuals:
    dictionary = first_stage.dictionary
    equations = [*dictionary.design.treatments, dictionary.design.outcome]
    columns = [f"{equation.name}_residual" for equation in equations]
    rounds, sums = [], []
    for repeat, (each, fitted) in enumerate(zip(folds.rounds, first_stage.rounds, strict=True)):
        jobs = _jobs(panel, fitted)
        predictor = _Predictor(
            dictionary.reader(panel), dictionary, each.split, fitted.coefficients, first_stage.logit
        )
        if time_effects:
            by_period = partial(_sum_by_period, predictor=predictor, periods=len(panel.period_rows))
            totals = np.sum(list(workspace.map("time effects", by_period, jobs)), axis=0)
            predictor = replace(
                predictor, period_effects=totals[1:] / np.where(totals[0] > 0, totals[0], 1.0)
            )
        write = partial(
            _write_part,
            predictor=predictor,
            columns=columns,
            times=panel.timeline.values if panel.timeline else None,
            treatments=len(panel.roles.treatments),
            shelf=workspace.shelf,
            prefix=f"repeat-{repeat}/" if repeat else "",
        )
        parts, part_sums = zip(*workspace.map("residuals", write, jobs), strict=True)
        rounds.append(list(parts))
        sums.append(sum(part_sums[1:], part_sums[0]))

    total = sums[0]
    vanished = total.residual_square.sum(axis=1) <= _VANISHED * total.variation()
    for name, gone in zip(panel.roles.treatments, vanished, strict=False):
        if gone:
            raise DataError(
                f"Nothing is left of the treatment '{name}' once the controls and the unit and time effects "
                "are removed. Remove whichever determines it: model.controls, model.unit_effects or "
                "model.time_effects."
            )
    treatments = len(panel.roles.treatments)
    variance = total.variation()[:treatments, None] / total.weight.sum()
    silent = total.group_square.sum(axis=2) <= _VANISHED * variance * total.group_weight.sum(axis=1)
    unusable = dictionary.unusable.copy()
    groups = unusable[:, : dictionary.modifiers.first_continuous]
    groups[(groups == 0) & silent] = FITTED
    names = [equation.name for equation in equations]
    return Residuals(
        rounds=rounds,
        columns=columns,
        unusable=unusable,
        vanished=vanished[:-1],
        held_out_fit=held_out_table(sums, names),
        held_out_r2={names[i]: float(total.r_squared()[i]) for i in (*range(treatments), -1)},
        overlap=overlap_summary(total, panel.roles.treatments) if first_stage.logit else [],
        warnings=first_stage_warnings(
            total,
            names,
            dictionary.modifiers,
            groups > 0,
            dictionary.relative_noise,
            folds.rounds[0].effect_noise,
            folds.rounds[0].split.scheme == "nlo",
            first_stage.logit,
        ),
    )


def _jobs(panel: Panel, fitted: FittedRound) -> list[_Job]:
    return [
        _Job(
            located,
            None if fitted.unit_effects is None else fitted.unit_effects[:, :, located.units],
            fitted.predictions[located.number] if fitted.predictions else None,
            None if panel.units is None else panel.units[located.units],
        )
        for located in locate(panel)
    ]


def _sum_by_period(job: _Job, predictor: _Predictor, periods: int) -> Floats:
    """Each period's weight, then its sum of each equation's residuals."""
    arrays, _, _, residuals = predictor.residuals(job, actual_treatment=True)
    series = [np.ones(arrays.count), *residuals]
    return np.array([np.bincount(arrays.period, arrays.weighted(values), periods) for values in series])


def _write_part(
    job: _Job,
    predictor: _Predictor,
    columns: list[str],
    times: pl.DataFrame | None,
    treatments: int,
    shelf: Shelf,
    prefix: str,
) -> tuple[Part, ResidualSums]:
    arrays, fold, keep, residuals = predictor.residuals(job)
    keys = [] if job.units is None else job.units[arrays.unit - job.located.units.start].get_columns()
    ours = [pl.Series("fold", fold, pl.Int32), *map(pl.Series, columns, residuals)]
    if times is None:
        source_row = job.located.part.load([ROW]).to_series().alias("row")
        ours.insert(0, source_row if keep is None else source_row.filter(pl.Series(keep)))
    else:
        keys.append(times.to_series().gather(arrays.period))
    # A key column that has one of our names gives way.
    taken = {column.name for column in ours}
    frame = pl.DataFrame([*(key.alias(f"{key.name}_") if key.name in taken else key for key in keys), *ours])
    part = shelf.put(f"{prefix}part-{job.located.number:05d}", frame.sort("row") if times is None else frame)
    design = predictor.dictionary.design
    centred = [arrays.numbers[e.name] - e.centre for e in (*design.treatments, design.outcome)]
    probabilities = (
        [arrays.numbers[e.name] - r for e, r in zip(design.treatments, residuals, strict=False)]
        if predictor.logit
        else []
    )
    sums = sum_residuals(
        arrays,
        fold,
        predictor.split.count,
        centred,
        residuals,
        treatments,
        predictor.dictionary.modifiers,
        probabilities,
    )
    return part, sums
