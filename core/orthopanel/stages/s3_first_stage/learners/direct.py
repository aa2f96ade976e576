"""An estimator on its own, as in plain double machine learning: it predicts each column from the controls.

It never sees a unit's identity. Unit and period means are removed from the
target, and each numeric control is offered both as it is and less its own means.
"""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.design.reader import TIME_CELL, Arrays
from orthopanel.design.windows import Spells
from orthopanel.errors import DataError
from orthopanel.solvers.penalties import plugin_penalty
from orthopanel.stages.s3_first_stage.learners.scikit import Learnt, Task, learn


@dataclass(frozen=True)
class Means:
    arrays: Arrays
    training: Flags
    units: int
    unit_effects: str
    time_effects: bool
    # Only under local effects.
    spells: Spells | None

    def of_rows(self, values: Floats) -> Floats | None:
        """Each row's unit effect: its spell's mean, or its unit's over the training rows."""
        if self.spells:
            values = values - self.of_periods(values)
            return values - self.spells.within(values)
        return None if self.unit_effects == "none" else self.of_units(values)[self.arrays.unit]

    def of_units(self, values: Floats) -> Floats:
        """Each unit's mean over its training rows, less the period's and the overall mean."""
        unit, training = self.arrays.unit, self.training
        values = values - self.of_periods(values)
        values = values - self._by(np.zeros(len(unit), dtype=np.int64), 1, values, training)[0]
        effects = self._by(unit, self.units, values, training)
        if self.unit_effects == "sparse":
            rows, count = np.bincount(unit[training], minlength=self.units), int(training.sum())
            noise = float(np.std((values - effects[unit])[training]))
            effects[np.abs(effects) * np.sqrt(rows / count) <= plugin_penalty(noise, count, self.units)] = 0.0
        return effects

    def of_periods(self, values: Floats) -> Floats:
        """For each row, the mean over its own time cell."""
        if not self.time_effects:
            return np.zeros(len(values))
        period = self.arrays.codes[TIME_CELL]
        return self._by(period, int(period.max()) + 1, values, slice(None))[period]

    def fitted(self, values: Floats) -> Floats:
        """For each row, its unit's effect plus its period's."""
        effects = self.of_rows(values)
        fitted = np.zeros(len(values)) if effects is None else effects
        return fitted + self.of_periods(values - fitted)

    def _by(self, codes: Ints, size: int, values: Floats, among: Flags | slice) -> Floats:
        totals = np.bincount(codes[among], self.arrays.weighted(np.ones(len(values)))[among], size)
        sums = np.bincount(codes[among], self.arrays.weighted(values)[among], size)
        return np.divide(sums, totals, out=np.zeros(size), where=totals > 0)


def predict_directly(task: Task, means: Means) -> Learnt:
    """means + f(X, X − its means), where f is fitted to the target less its means."""
    arrays = means.arrays
    target, numbers = arrays.numbers[task.target], task.numbers(arrays)
    if means.unit_effects != "none" or means.time_effects:
        numbers += [values - means.fitted(values) for values in numbers]
    if not task.classifies:
        offset = means.fitted(target)
        learnt = learn(task, arrays, numbers, target - offset, means.training)
        return Learnt(offset + learnt.predictions, learnt.ran_to_its_limit)
    if not np.isin(target, (0.0, 1.0)).all():
        raise DataError(f"A classifier cannot predict '{task.target}', which has values other than 0 and 1.")
    # Nothing can be subtracted from a class, so the unit's mean becomes a feature.
    effects = means.of_rows(target)
    return learn(task, arrays, numbers + ([] if effects is None else [effects]), target, means.training)
