"""Applies one round's first stage to one partition."""

from dataclasses import field

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.cells import cells_of
from orthopanel._base.frozen import frozen
from orthopanel.design.dictionary import Dictionary, Equation
from orthopanel.design.layout import Layout
from orthopanel.design.local_effects import spell_means
from orthopanel.design.log_link import RELATIVE_MEAN
from orthopanel.design.reader import TIME_CELL, Arrays, Partition
from orthopanel.design.splits import Split
from orthopanel.design.windows import Spells
from orthopanel.runtime.workspace import Part


@frozen
class Job:
    """A partition, with the part of the first stage that concerns it alone."""

    partition: Partition
    # By equation: folds × this partition's units.
    unit_effects: dict[str, Floats]
    predictions: Part | None
    units: pl.DataFrame | None


@frozen
class HeldOutRows:
    arrays: Arrays
    fold: Ints
    # Which of the partition's rows these are; None when all.
    keep: Flags | None
    residuals: dict[str, Floats]
    # Of each treatment, under the logit link.
    probabilities: dict[str, Floats]


@frozen
class Predictor:
    dictionary: Dictionary
    split: Split
    coefficients: dict[str, Floats]
    logit: bool
    # By equation, once they are known.
    time_effects: dict[str, Floats] = field(default_factory=dict)

    def residuals(self, job: Job, actual_treatment: bool = False) -> HeldOutRows:
        """Each target less its prediction. The outcome's is at p̂, or with `actual_treatment` at P."""
        design, partition = self.dictionary.design, job.partition
        arrays, windows = self.dictionary.read(partition.part), self.dictionary.windows
        fold, spells = (
            self.split.fold_of(arrays, partition.first_row),
            windows.spells(arrays) if windows else None,
        )
        residuals = {equation.name: arrays.numbers[equation.name].copy() for equation in design.equations}
        for name, effects in self.time_effects.items():
            residuals[name] -= effects[arrays.codes[TIME_CELL]]
        for column in job.predictions.load().iter_columns() if job.predictions else ():
            residuals[column.name] -= column.to_numpy()
        linear = LinearPart(design.layout, job, arrays, fold) if self.coefficients else None
        if linear:
            linear.measure_local_effects(spells)
        probabilities = {}
        for equation in design.treatments:
            name = equation.name
            residuals[name] -= (
                linear.predict(equation, self.coefficients[name], self.logit) if linear else 0.0
            )
            if self.logit:
                probabilities[name] = arrays.numbers[name] - residuals[name]
                # A link holds no local effects, so they leave its residual instead.
                residuals[name] = spells.within(residuals[name]) if spells else residuals[name]
        if linear:
            if not actual_treatment:
                linear.change({e.name: arrays.numbers[e.name] - residuals[e.name] for e in design.treatments})
            outcome = design.outcome
            residuals[outcome.name] -= linear.predict(outcome, self.coefficients[outcome.name])
        if self.dictionary.exponential_mean:
            residuals = {name: each * (arrays.numbers[RELATIVE_MEAN] > 0) for name, each in residuals.items()}
        arrays, fold, keep = self.split.held_out(arrays, partition.first_row)

        def kept_of(columns: dict[str, Floats]) -> dict[str, Floats]:
            return columns if keep is None else {name: each[keep] for name, each in columns.items()}

        return HeldOutRows(arrays, fold, keep, kept_of(residuals), kept_of(probabilities))


class LinearPart:
    """The linear equations' predictions for one partition, each row by its own fold's coefficients."""

    def __init__(self, layout: Layout, job: Job, arrays: Arrays, fold: Ints) -> None:
        self._layout, self._job, self._arrays, self._fold = layout, job, arrays, fold
        self._rows = arrays.rows(layout)
        self._spells: Spells | None = None

    def measure_local_effects(self, spells: Spells | None) -> None:
        """Takes each spell's means of the columns as they now stand. Later changes do not move them."""
        self._spells = spells
        if spells:
            means = spell_means(self._layout, self._rows, spells)
            self._present = cells_of(means[0].indices, self._layout.size)[1]
            self._means = [each[:, self._present] for each in means]

    def change(self, numbers: dict[str, Floats]) -> None:
        """Gives these columns other values from here on."""
        self._arrays = self._arrays.with_numbers(numbers)
        for out, variable in zip(self._rows.values, self._layout.variables, strict=True):
            if not numbers.keys().isdisjoint(variable.columns):
                variable.fill(out, self._arrays.numbers)

    def predict(self, equation: Equation, coefficients: Floats, is_probability: bool = False) -> Floats:
        """x′θ + ξ. A local ξ is the spell's mean, or line, of the target less x′θ, at this row's θ."""
        fold, spells = self._fold, self._spells
        index = self._layout.predict(self._rows, coefficients, fold)
        if equation.name in self._job.unit_effects:
            index += self._job.unit_effects[equation.name][
                fold, self._arrays.unit - self._job.partition.units.start
            ]
        elif spells:
            weights = (self._present == equation.target)[:, None] - coefficients.T[self._present]
            place = spells.each_row(np.arange(len(spells.starts)) * len(coefficients)) + fold
            levels, *slopes = ((means @ weights).take(place) for means in self._means)
            index += levels
            if spells.trend is not None:
                index += slopes[0] * spells.trend
        return equation.prediction(index, is_probability)
