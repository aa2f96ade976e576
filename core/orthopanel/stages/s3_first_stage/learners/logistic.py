"""A penalised logistic treatment equation, with sparse unit effects inside the link.

    minimise  (1 / n) Σ w [log(1 + e^η) − p η] + λ Σ loading_j |β_j| + λ Σ loading_i |ξ_i|,   η = x′β + ξ_unit

Each Newton step is a weighted Lasso on cross-products, so it needs one pass over the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.design.blocks import keeps_rows, merge_blocks, sum_blocks
from orthopanel.design.layout import Rows
from orthopanel.design.reader import Arrays
from orthopanel.design.regression import Equation, LinearFit, LinearModel
from orthopanel.design.sample import BlockSample
from orthopanel.solvers.lasso import GAP_TOLERANCE, LassoFit
from orthopanel.solvers.penalties import cross_validated_penalty, lenient_plugin_penalty, plugin_penalty
from orthopanel.stages.s3_first_stage.inputs import FitRecord, FoldModel
from orthopanel.stages.s3_first_stage.learners.tuning import FoldFitter

_STEPS = 60
_TOLERANCE = 1e-11
_LEAST_VARIANCE = 1e-6
_LEAST_PLUGIN_VARIANCE = 1e-4
# A refit keeps this share of the penalty, so that a unit that is always treated has a finite effect.
_RELAXED = 0.02


@dataclass(frozen=True)
class Observations:
    """Some rows' regressors, units, weights and binary treatment."""

    rows: Rows
    unit: Ints
    weight: Floats
    treated: Floats

    def take(self, keep: Flags) -> "Observations":
        """The rows that `keep` flags."""
        index = np.flatnonzero(keep)
        return Observations(self.rows.take(index), self.unit[index], self.weight[index], self.treated[index])

    def loss(self, index: Floats) -> float:
        """Σ w [log(1 + e^η) − p η]."""
        return float(self.weight @ (np.logaddexp(0.0, index) - self.treated * index))


class LogisticModel:
    """One equation on the rows of some blocks. It holds the present β and ξ, which `fit` moves."""

    def __init__(self, fitter: FoldFitter, equation: Equation, blocks: Flags, data: Observations) -> None:
        self.layout, self.data, self.units = fitter.design.layout, data, fitter.units
        self.has_units = fitter.effects.exist
        # The unweighted problem supplies the loadings and the centring, which stay put between steps.
        self.base = fitter.model(blocks, equation)
        self.beta, self.effects = np.zeros(self.layout.size), np.zeros(self.units)
        self.decrement = 0.0

    def index(self, data: Observations) -> Floats:
        """η = x′β + ξ_unit."""
        return self.layout.predict(data.rows, self.base.sample.uncentred(self.beta)) + self.effects[data.unit]

    def fit(self, penalty: float, refit: bool, unit_penalty: float | None = None) -> None:
        """Minimises the objective above; `refit` then relaxes the penalty on what was selected."""
        scale = penalty * self.base.sample.weight
        penalties = np.zeros(self.layout.size)
        candidates = self.base.regression.candidates
        penalties[candidates] = scale * self.base.loadings[candidates]
        unit_scale = scale if unit_penalty is None else unit_penalty * self.base.sample.weight
        unit_penalties = unit_scale * self.base.unit_loadings if self.has_units else np.zeros(self.units)
        self._minimise(candidates, penalties, unit_penalties)
        if refit:
            unit_penalties = np.where(
                self.effects != 0, _RELAXED * unit_penalties, 2.0 * self.data.weight.sum()
            )
            self._minimise(candidates[self.beta[candidates] != 0], _RELAXED * penalties, unit_penalties)

    def add_joint_controls(self) -> None:
        """Add the controls that the Lasso left out but that matter jointly, and fit again.

        They are tested in the weighted least squares of the next Newton step.
        """
        candidates = self.base.regression.candidates
        step = self._newton_model(self.index(self.data), candidates)
        chosen = LinearFit(
            LassoFit(self.beta, candidates[self.beta[candidates] != 0], 0.0),
            self.effects if self.has_units else None,
            0.0,
        )
        refit = step.refit(chosen)
        wider = step.with_joint_controls(chosen, refit)
        if wider is not refit:
            self._minimise(wider.fit.selected, _RELAXED * self._penalties[0], self._penalties[1])

    def plugin_penalties(self, few_units: bool) -> tuple[float, float]:
        """The plug-in λ for the columns and for the unit effects, at the present fit's variance p (1 − p)."""
        base, probability = self.base, expit(self.index(self.data))
        variance = np.average(probability * (1 - probability), weights=self.data.weight)
        noise = np.sqrt(max(variance, _LEAST_PLUGIN_VARIANCE) * base.sample.design_effect)
        rows, columns = base.sample.weight, len(base.regression.candidates)
        for_units = plugin_penalty if few_units else lenient_plugin_penalty
        return lenient_plugin_penalty(noise, rows, columns), for_units(noise, rows, columns + base.units)

    def _minimise(self, candidates: Ints, penalties: Floats, unit_penalties: Floats) -> None:
        data, self._penalties = self.data, (penalties, unit_penalties)

        def objective(index: Floats) -> float:
            return data.loss(index) + float(
                penalties @ np.abs(self.beta) + unit_penalties @ np.abs(self.effects)
            )

        index = self.index(data)
        value = objective(index)
        for _ in range(_STEPS):
            beta, effects, before = self.beta, self.effects, value
            step, stepped = self._newton_model(index, candidates).solve(penalties, unit_penalties, beta)
            proposal, proposed_effects = step.coefficients, effects if stepped is None else stepped
            for length in 0.5 ** np.arange(20):
                self.beta = beta + length * (proposal - beta)
                self.effects = effects + length * (proposed_effects - effects)
                index = self.index(data)
                value = objective(index)
                if value <= before * (1 + _TOLERANCE):
                    break
            self.decrement = abs(before - value) / data.weight.sum()
            if self.decrement <= _TOLERANCE:
                return

    def _newton_model(self, index: Floats, candidates: Ints) -> LinearModel:
        data, layout, base = self.data, self.layout, self.base
        probability = expit(index)
        variance = np.maximum(probability * (1 - probability), _LEAST_VARIANCE)
        # The working response takes the place of the treatment's own column.
        values = data.rows.values.copy()
        values[layout.variable_of(base.equation.target)] = index + (data.treated - probability) / variance
        one_block = np.zeros(len(index), dtype=np.uint8)
        sums = sum_blocks(
            layout,
            Rows(values, data.rows.codes),
            data.weight * variance,
            one_block,
            1,
            data.unit if self.has_units else None,
            keeps_rows(layout, len(index), 1),
        )
        sample = BlockSample(
            merge_blocks([sums], self.units), np.ones(1, dtype=bool), shift=base.sample.shift
        )
        return type(base)(sample, replace(base.equation, penalised=candidates))


def fit_logistic(
    fitter: FoldFitter, equation: Equation, arrays: Arrays, rows: Rows, block: Ints, few_units: bool
) -> FoldModel:
    """One fold's model of P(treated) = 1 / (1 + e^−η), at the configured penalty.

    Unit effects get the strict plug-in penalty if there are `few_units` with one, and else the lenient.
    """
    weight = np.ones(arrays.count) if arrays.weight is None else arrays.weight
    data = Observations(rows, arrays.unit, weight, arrays.numbers[equation.name])
    settings = fitter.settings

    def model_on(blocks: Flags) -> LogisticModel:
        return LogisticModel(fitter, equation, blocks, data.take(blocks[block]))

    def validation_loss(held_out: int, inner: Flags) -> Callable[[float], float]:
        inner_model, validation = model_on(inner), data.take(block == held_out)

        def loss(penalty: float) -> float:
            inner_model.fit(penalty, settings.refits)
            return validation.loss(inner_model.index(validation))

        return loss

    model = model_on(fitter.trains[fitter.fold])
    base = model.base
    penalty, unit_penalty = fitter.stated_penalty(base), None
    if settings.penalty == "plugin":
        # The first fit starts from p = ½, the largest variance there can be.
        penalty, unit_penalty = model.plugin_penalties(few_units)
        model.fit(penalty, False, unit_penalty)
        penalty, unit_penalty = model.plugin_penalties(few_units)
    elif penalty is None:
        losses = [validation_loss(*split) for split in fitter.inner_splits()]
        penalty = cross_validated_penalty(max(base.largest_penalty(), 1e-6), True, losses)
    model.fit(penalty, settings.refits, unit_penalty)
    if settings.penalty in ("plugin", "cv"):
        model.add_joint_controls()
    selected = int(np.count_nonzero(model.beta[base.regression.candidates]))
    effects = model.effects if model.has_units else None
    record = FitRecord(penalty, selected, model.decrement, model.decrement <= GAP_TOLERANCE)
    return FoldModel(base.sample.uncentred(model.beta), effects, record)
