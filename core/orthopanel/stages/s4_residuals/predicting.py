"""Applies one round's first stage to one partition, each row by the fold that holds it out."""

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.design.dictionary import Dictionary, TimeEffects, residual_column
from orthopanel.design.layout import Layout, Rows
from orthopanel.design.leads import LeadResiduals, at_horizon, periods_ahead, with_later_targets
from orthopanel.design.log_link import RELATIVE_MEAN
from orthopanel.design.moment import ResidualPartition, combined_instruments, scored_column
from orthopanel.design.reader import TIME_CELL, Arrays, Partition
from orthopanel.design.regression import Equation
from orthopanel.design.splits import Split
from orthopanel.design.windows import SpellMeans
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
    """The rows of a partition that get a residual, with their folds and their residuals by equation."""

    arrays: Arrays
    fold: Ints
    # Which of the partition's rows these are; None when all.
    keep: Flags | None
    residuals: dict[str, Floats]
    # Under the logit link, each treatment's predicted probability.
    probabilities: dict[str, Floats]
    # Where time effects span groups: the columns of `ResidualPartition.with_time`.
    with_time: dict[str, Floats]


@dataclass(frozen=True)
class Predictor:
    """The part of one round's first stage that all partitions share."""

    dictionary: Dictionary
    split: Split
    coefficients: dict[str, Floats]
    logit: bool
    # By equation, once they are known.
    time_effects: dict[str, Floats] = field(default_factory=dict)
    # Where time effects span groups: `TimeEffects.innovations` and their firm part, by equation.
    innovations: dict[str, Floats] = field(default_factory=dict)

    def residuals(self, job: PredictionTask, actual_treatment: bool = False) -> HeldOutRows:
        """Subtract each equation's held-out prediction from its target, in one partition.

        The outcome is predicted at the treatments' predictions p̂, so that its residual keeps their effect.
        With `actual_treatment` it is predicted at the treatments themselves.
        """
        design, partition = self.dictionary.design, job.partition
        arrays, unit_effects = self.dictionary.read(partition.part), self.dictionary.unit_effects
        fold = self.split.fold_of(arrays, partition.first_row)
        residuals = {equation.name: arrays.numbers[equation.name].copy() for equation in design.equations}
        of_time = {
            name: unit_effects.remove(arrays, effects[arrays.codes[TIME_CELL]])
            for name, effects in self.time_effects.items()
        }
        for name, effects in of_time.items():
            residuals[name] -= effects
        for column in job.predictions.load().iter_columns() if job.predictions else ():
            residuals[column.name] -= column.to_numpy()
        if self.coefficients:
            rows, unit = arrays.rows(design.layout), arrays.unit - partition.units.start
            local = unit_effects.spell_means(design.layout, rows, arrays)
            learnt = {name: effects[fold, unit] for name, effects in job.unit_effects.items()}
            predict = LinearPart(design.layout, rows, fold, self.coefficients, learnt, local).predict
        probabilities = {}
        for equation in design.treatments:
            name = equation.name
            residuals[name] -= predict(equation, self.logit) if self.coefficients else 0.0
            if self.logit:
                probabilities[name] = arrays.numbers[name] - residuals[name] - of_time.get(name, 0.0)
                # A link holds no local or time effects, so they leave its residual instead.
                residuals[name] = unit_effects.remove(arrays, residuals[name])

        def outcome_left(surprises: dict[str, Floats]) -> Floats:
            """The outcome less its prediction at P − surprise. Local effects stay as they were measured."""
            if not self.coefficients:
                return residuals[design.outcome.name]
            design.layout.refill(
                rows, arrays.numbers, {name: arrays.numbers[name] - each for name, each in surprises.items()}
            )
            return residuals[design.outcome.name] - predict(design.outcome)

        with_time = {}
        for name, effects in self.innovations.items():
            own, firm = effects[:, arrays.codes[TIME_CELL]]
            with_time[scored_column(name)] = residuals[name] + firm + unit_effects.remove(arrays, own - firm)
            with_time[residual_column(name)] = residuals[name] + unit_effects.remove(arrays, own)
        if with_time:
            surprises = _where_live(
                self.dictionary,
                arrays,
                [with_time[residual_column(each.name)] for each in self.dictionary.targets],
            )
            with_time[residual_column(design.outcome.name)] = outcome_left(surprises)
        residuals[design.outcome.name] = outcome_left(
            {} if actual_treatment else {each.name: residuals[each.name] for each in design.treatments}
        )
        if self.dictionary.exponential_mean:
            residuals = {name: each * (arrays.numbers[RELATIVE_MEAN] > 0) for name, each in residuals.items()}
        arrays, fold, keep = self.split.held_out(arrays, partition.first_row)

        def kept_of(columns: dict[str, Floats]) -> dict[str, Floats]:
            return columns if keep is None else {name: each[keep] for name, each in columns.items()}

        return HeldOutRows(arrays, fold, keep, kept_of(residuals), kept_of(probabilities), kept_of(with_time))


def _where_live(dictionary: Dictionary, arrays: Arrays, values: list[Floats]) -> dict[str, Floats]:
    """Each treatment's values, with zeros in the groups where it has no effect.

    Those groups' rows still count in the time effects, so their outcome must hold no part of the treatment.
    """
    live = (dictionary.modifiers.live_rows(arrays, each > 0) for each in dictionary.unusable)
    return {
        target.name: each if alive is None else each * alive
        for target, each, alive in zip(dictionary.targets, values, live, strict=True)
    }


@dataclass(frozen=True)
class LinearPart:
    """The linear equations of one partition, each row with its own fold's coefficients."""

    layout: Layout
    rows: Rows
    fold: Ints
    # By equation: folds × columns; and each row's ξ, where the folds have learnt it.
    coefficients: dict[str, Floats]
    learnt_effects: dict[str, Floats]
    local: SpellMeans | None

    def predict(self, equation: Equation, is_probability: bool = False) -> Floats:
        """Predict each row's target as x′θ + its unit effect, or as its logistic if `is_probability`."""
        coefficients = self.coefficients[equation.name]
        index = self.layout.predict(self.rows, coefficients, self.fold)
        if equation.name in self.learnt_effects:
            index += self.learnt_effects[equation.name]
        elif self.local:
            index += self.local.values(equation.target, coefficients, self.fold)
        return equation.prediction(index, is_probability)


def later_residuals(
    dictionary: Dictionary,
    horizons: list[tuple[dict[str, Floats], TimeEffects | None]],
    calendar: Ints,
    partition: ResidualPartition,
    predictions: list[Part],
) -> LeadResiduals:
    """Compute one partition's residuals of the treatments and the outcome at every later horizon.

    Like Ỹ, each later target is predicted at p̂, so that its residual keeps the effect of V̂. For each
    horizon from one, `horizons` has the linear equations' coefficients and time effects, and `predictions` a
    scikit-learn estimator's. Either is empty where the learner has none. `partition` holds the residuals of
    the period itself. Time effects that span groups stay in the later treatments, since groups answer them
    differently.
    """
    panel, split, treatments = partition.panel, partition.split, [each.name for each in dictionary.targets]
    arrays = dictionary.read(panel.part)
    stored = (partition.with_time or partition.residuals).load(
        [residual_column(each.name) for each in dictionary.design.treatments]
    )
    _, own_fold, keep = split.held_out(arrays, panel.first_row)
    kept = slice(None) if keep is None else keep
    fold, ahead = split.fold_of(arrays, panel.first_row), periods_ahead(arrays, calendar)
    residual, instrument = np.zeros((2, len(treatments), arrays.count))
    residual[:, kept] = instrument[:, kept] = stored.select(map(residual_column, treatments)).to_numpy().T
    if names := [each.name for each in dictionary.instruments]:
        columns = [stored.get_column(residual_column(name)).to_numpy() for name in names]
        instrument[:, kept] = combined_instruments(columns, partition.instrument_weights, own_fold)

    # All rows serve every horizon, which spares copying them. Those that do not reach it have no weight.
    later = with_later_targets(dictionary)
    layout, now = later.design.layout, arrays.with_numbers(at_horizon(later, arrays, 0))
    surprises = (
        _where_live(dictionary, arrays, list(residual))
        if partition.with_time
        else dict(zip(treatments, residual, strict=True))
    )
    expected = {name: arrays.numbers[name] - each for name, each in surprises.items()}
    at_actual, at_expected = now.rows(layout), now.with_numbers(expected).rows(layout)
    instruments = np.zeros((len(treatments), len(horizons), arrays.count))
    residuals = np.zeros((len(later.design.equations), len(horizons), arrays.count))
    for place, (of_equations, time) in enumerate(horizons):
        reaches = ahead > place
        if not reaches.any():
            break
        targets = at_horizon(later, arrays, place + 1)
        layout.refill(at_actual, arrays.numbers, targets)
        local = replace(later, time_effects=time).unit_effects.spell_means(layout, at_actual, arrays, reaches)
        if partition.with_time and of_equations:
            is_kept = ~np.isin(np.arange(layout.size), later.design.period_columns)
            of_equations = of_equations | {
                each.name: of_equations[each.name] * is_kept
                for each in later.design.treatments[: len(treatments)]
            }
        linear = LinearPart(layout, at_expected, fold, of_equations, {}, local)
        for column in predictions[place].load().iter_columns() if predictions else ():
            targets[column.name] = targets[column.name] - column.to_numpy()
        for out, equation in zip(residuals[:, place], later.design.equations, strict=True):
            np.subtract(
                targets[equation.name],
                linear.predict(equation) if of_equations else 0.0,
                out=out,
                where=reaches,
            )
        np.copyto(
            instruments[:, place], local.spells.within(instrument) if local else instrument, where=reaches
        )
    *held, outcome = residuals[len(treatments) :]
    outcomes = np.array([outcome, *(outcome - each for each in held)])
    return LeadResiduals(
        instruments[..., kept], outcomes[..., kept], residuals[: len(treatments), :, kept], ahead[kept]
    )
