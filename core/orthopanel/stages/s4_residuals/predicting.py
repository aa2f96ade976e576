"""Applies one round's first stage to one partition."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.reader import Arrays, Partition
from orthopanel.design.splits import Split
from orthopanel.runtime.workspace import Part


@dataclass(frozen=True)
class Job:
    """A partition, with the part of the first stage that concerns it alone."""

    partition: Partition
    # By equation: folds × this partition's units.
    unit_effects: dict[str, Floats]
    predictions: Part | None
    units: pl.DataFrame | None


@dataclass(frozen=True)
class HeldOutRows:
    arrays: Arrays
    fold: Ints
    # Which of the partition's rows these are; None when all.
    keep: Flags | None
    residuals: dict[str, Floats]


@dataclass(frozen=True)
class Predictor:
    dictionary: Dictionary
    split: Split
    coefficients: dict[str, Floats]
    logit: bool
    # By equation, once they are known.
    period_effects: dict[str, Floats] = field(default_factory=dict)

    def residuals(self, job: Job, actual_treatment: bool = False) -> HeldOutRows:
        """Each target less its prediction. The outcome's is at p̂, or with `actual_treatment` at P."""
        design, partition = self.dictionary.design, job.partition
        arrays, fold, keep = self.split.held_out(self.dictionary.read(partition.part), partition.first_row)
        residuals = {equation.name: arrays.numbers[equation.name].copy() for equation in design.equations}
        for name, effects in self.period_effects.items():
            residuals[name] -= effects[arrays.period]
        for column in job.predictions.load().iter_columns() if job.predictions else ():
            residuals[column.name] -= column.to_numpy() if keep is None else column.to_numpy()[keep]
        if not self.coefficients:
            return HeldOutRows(arrays, fold, keep, residuals)
        rows, units = arrays.rows(design.layout), partition.units
        cell = fold.astype(np.int64) * (units.stop - units.start) + (arrays.unit - units.start)
        for equation in design.equations:
            is_outcome = equation is design.outcome
            if is_outcome and not actual_treatment:
                fitted = {e.name: arrays.numbers[e.name] - residuals[e.name] for e in design.treatments}
                for values, variable in zip(rows.values, design.layout.variables, strict=True):
                    if not fitted.keys().isdisjoint(variable.columns):
                        variable.fill(values, arrays.numbers | fitted)
            index = design.layout.predict(rows, self.coefficients[equation.name], fold)
            if job.unit_effects:
                index += job.unit_effects[equation.name].take(cell)
            residuals[equation.name] -= equation.prediction(index, self.logit and not is_outcome)
        return HeldOutRows(arrays, fold, keep, residuals)
