"""Fits the linear equations of one fold, choosing the penalty from its training blocks alone."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from orthopanel._base.arrays import Flags
from orthopanel.config.models import FirstStage, PaperPenalty, ValuePenalty
from orthopanel.design.blocks import BlockSums
from orthopanel.design.dictionary import FirstStageDesign
from orthopanel.design.regression import Equation, LinearFit, LinearModel, Solver
from orthopanel.design.sample import BlockSample
from orthopanel.design.unit_effects import UnitEffects
from orthopanel.errors import DataError
from orthopanel.solvers.gram import residual_weights
from orthopanel.solvers.penalties import cross_validated_penalty, paper_first_stage_penalty
from orthopanel.stages.s3_first_stage.inputs import FitRecord, FoldModel


@dataclass
class FoldFitter:
    """Fits any equation of the design in one fold, from the blocks' cross-products."""

    sums: BlockSums
    design: FirstStageDesign
    settings: FirstStage
    effects: UnitEffects
    trains: Flags
    units: int
    fold: int
    make_solver: Callable[[LinearModel], Solver] | None = None
    _samples: dict[bytes, BlockSample] = field(default_factory=dict)

    def model(self, blocks: Flags, equation: Equation) -> LinearModel:
        """Set up one equation on the flagged `blocks`, whose cross-products all equations share."""
        key = blocks.tobytes()
        if key not in self._samples:
            self._samples[key] = BlockSample(self.sums, blocks, self.design.partner)
        return self.effects.model(self._samples[key], equation, self.settings.standardize, self.make_solver)

    def fit(self, equation: Equation) -> FoldModel:
        """The Lasso at the configured λ, or least squares, on the fold's training blocks."""
        model, settings = self.model(self.trains[self.fold], equation), self.settings
        if settings.learner == "ols":
            result = model.least_squares()
            if result.parameters >= model.sample.rows and len(model.regression.candidates):
                raise DataError(
                    f"first_stage.learner: ols has as many parameters for '{equation.name}' as a fold has "
                    f"training rows ({model.sample.rows:,.0f}). Use lasso, or fewer controls."
                )
        elif settings.penalty == "plugin":
            lasso, refit = model.plugin()
            result = refit if settings.refits else lasso
        elif (penalty := self.stated_penalty(model)) is None:
            lasso = model.lasso(self._cross_validate(model))
            refit = model.refit(lasso)
            wider = model.with_joint_controls(lasso, refit)
            result = wider if settings.refits or wider is not refit else lasso
        else:
            result = model.lasso(penalty)
            result = model.refit(result) if settings.refits else result
        fit = result.fit
        # glmnet checks its own convergence, and reports no gap.
        gap = None if settings.learner == "glmnet" else fit.gap
        return FoldModel(
            coefficients=model.coefficients_of(result),
            unit_effects=model.effects_of(result),
            record=FitRecord(result.penalty, len(fit.selected), gap, fit.converged),
            unit_variance_ratio=model.unit_variance_ratio(result) if self.fold == 0 else 0.0,
        )

    def stated_penalty(self, model: LinearModel) -> float | None:
        """λ where the config gives it by value or by the paper's formula."""
        penalty, equation = self.settings.penalty, model.equation
        if isinstance(penalty, PaperPenalty):
            rows, columns = int(self.sums.totals[:, 0].sum()), equation.width
            return paper_first_stage_penalty(penalty.constant, rows, model.sample.weight, columns, self.units)
        return penalty.value if isinstance(penalty, ValuePenalty) else None

    def inner_splits(self) -> list[tuple[int, Flags]]:
        """List this fold's splits for cross-validation, as (validation block, flags of training blocks).

        Each of the fold's training blocks is validated on in turn, with its own neighbours left out as well.
        """
        filled = self.sums.totals[:, 0] > 0
        training = self.trains[self.fold] & filled
        of_block = self.trains.repeat(len(filled) // len(self.trains), axis=0)
        splits = [(int(block), training & of_block[block]) for block in np.flatnonzero(training)]
        splits = [(block, inner) for block, inner in splits if inner.any()]
        if not splits:
            raise DataError(
                f"first_stage.penalty: cv has no blocks left to validate on inside {len(self.trains)} folds. "
                "Raise folds.count, or use penalty: plugin."
            )
        return splits

    def _cross_validate(self, model: LinearModel) -> float:
        losses = [self._validation_loss(model.equation, block, inner) for block, inner in self.inner_splits()]
        return cross_validated_penalty(
            model.largest_penalty(), len(model.regression.candidates) > model.degrees_of_freedom, losses
        )

    def _validation_loss(self, equation: Equation, block: int, inner: Flags) -> Callable[[float], float]:
        model = self.model(inner, equation)
        held_out = BlockSample(self.sums, np.arange(self.sums.blocks) == block)
        periods = np.intersect1d(self.design.period_columns, equation.free)
        periods = periods[held_out.gram.diagonal[periods] > 0]
        last: LinearFit | None = None

        def loss(penalty: float) -> float:
            nonlocal last
            last = model.lasso(penalty, last)
            result = model.refit(last) if self.settings.refits else last
            weights = residual_weights(model.sample.uncentred(result.fit.coefficients), equation.target)
            products = held_out.gram.times(weights)
            square = float(weights @ products)
            if held_out.unit_sums is not None:
                totals = held_out.unit_sums @ weights
                # Under fixed effects, a unit that the inner fit never saw is judged about its own mean.
                effects = model.effects_of(result, unseen=totals * held_out.unit_shares)
                assert effects is not None
                square -= float(effects @ (2 * totals - effects * held_out.unit_weight))
                products -= effects @ held_out.unit_sums
            return square - float((products[periods] ** 2 / held_out.gram.diagonal[periods]).sum())

        return loss
