"""Applies one round's first stage to one partition."""

from dataclasses import dataclass, field

import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.design.dictionary import Dictionary, Equation
from orthopanel.design.layout import Layout
from orthopanel.design.local_effects import LocalEffects
from orthopanel.design.log_link import RELATIVE_MEAN
from orthopanel.design.reader import TIME_CELL, Arrays, Partition
from orthopanel.design.splits import Split
from orthopanel.design.windows import Spells
from orthopanel.runtime.workspace import Part


@dataclass(frozen=True)
class PredictionTask:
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
    # Of each treatment, under the logit link.
    probabilities: dict[str, Floats]


@dataclass(frozen=True)
class Predictor:
    dictionary: Dictionary
    split: Split
    coefficients: dict[str, Floats]
    logit: bool
    # By equation, once they are known.
    time_effects: dict[str, Floats] = field(default_factory=dict)

    def residuals(self, job: PredictionTask, actual_treatment: bool = False) -> HeldOutRows:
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
        linear = LinearPart(design.layout, job, arrays, fold, spells) if self.coefficients else None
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

    def __init__(
        self, layout: Layout, job: PredictionTask, arrays: Arrays, fold: Ints, spells: Spells | None
    ) -> None:
        self._layout, self._job, self._arrays, self._fold = layout, job, arrays, fold
        self._rows = arrays.rows(layout)
        self._local = LocalEffects.of(layout, self._rows, spells) if spells else None

    def change(self, numbers: dict[str, Floats]) -> None:
        """Gives these columns other values in x′θ. The local effects stay as they were measured."""
        self._layout.refill(self._rows, self._arrays.numbers, numbers)

    def predict(self, equation: Equation, coefficients: Floats, is_probability: bool = False) -> Floats:
        """x′θ + ξ."""
        index = self._layout.predict(self._rows, coefficients, self._fold)
        if equation.name in self._job.unit_effects:
            unit = self._arrays.unit - self._job.partition.units.start
            index += self._job.unit_effects[equation.name][self._fold, unit]
        elif self._local:
            index += self._local.values(equation.target, coefficients, self._fold)
        return equation.prediction(index, is_probability)
