"""How much noisier each column's score is than independent rows of equal variance would make it.

Shocks that units share, and unequal variances, both raise it. It is read off the spread of the scores
between training blocks, so it needs no pass over rows. A few blocks say little about one column, so
the columns of one factor are pooled.
"""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.design.blocks import BlockSums
from orthopanel.design.layout import Layout
from orthopanel.design.sample import Sample
from orthopanel.solvers.gram import residual_weights
from orthopanel.stages.s3_first_stage.learners.linear import LinearFit, LinearModel

# Estimates below this are taken for noise around one.
_NOTICEABLE = 1.25
_FEWEST_BLOCKS = 3


def design_effects(sums: BlockSums, layout: Layout, model: LinearModel, fit: LinearFit) -> Floats:
    """For each column, its score's variance over σ² Σ w x²."""
    sample, regression = model.sample, model.regression
    effects = np.full(layout.size, sample.design_effect)
    shares = sums.totals[sample.chosen, 1] / sample.weight
    variance = model.noise_variance(fit)
    if (
        np.count_nonzero(shares) < _FEWEST_BLOCKS
        or fit.fit.residual_square <= 1e-9 * regression.target_square
    ):
        return effects
    scores = regression.partial_out(_block_scores(sums, sample, model, fit))[regression.candidates]
    scores -= np.outer(scores.sum(axis=1), shares)
    ratios = (scores**2).sum(axis=1) / (1 - shares @ shares)
    ratios /= variance * regression.gram.diagonal[regression.candidates]
    factor = np.repeat(
        [term.factor for term in layout.terms], [term.stop - term.start for term in layout.terms]
    )
    pools = factor[regression.candidates]
    pooled = np.bincount(pools, ratios, len(layout.factors)) / np.maximum(
        np.bincount(pools, minlength=len(layout.factors)), 1
    )
    return np.where(pooled[factor] > _NOTICEABLE * effects, pooled[factor], effects)


def _block_scores(sums: BlockSums, sample: Sample, model: LinearModel, fit: LinearFit) -> Floats:
    """Columns × training blocks: Σ w · x · residual, with x less its unit's mean under fixed effects."""
    weights = residual_weights(sample.uncentred(fit.fit.coefficients), model.equation.target)
    scores = sums.times(weights)
    unit_effects = model.effects_of(fit)
    if unit_effects is not None and sums.unit_sums is not None:
        totals = np.zeros((len(unit_effects), sums.blocks))
        stacked = sums.unit_sums
        _remove_unit_effects(
            scores, totals, stacked.indptr, stacked.indices, stacked.data, weights, unit_effects
        )
    scores = scores[:, sample.chosen]
    if sample.shift is not None:
        scores = sample.shift.T @ scores
    if model.unit_effects == "fixed" and sample.unit_sums is not None:
        scores -= sample.unit_sums.T @ (totals[:, sample.chosen] * sample.unit_shares[:, None])
    return scores


@kernel
def _remove_unit_effects(
    scores: Floats,
    totals: Floats,
    pointers: Ints,
    columns: Ints,
    sums: Floats,
    weights: Floats,
    effects: Floats,
) -> None:
    """Also fills `totals` with each unit's sum of residuals in each block. Column 0 is the constant."""
    blocks = totals.shape[1]
    for unit in range(len(effects)):
        for block in range(blocks):
            total = 0.0
            for entry in range(
                np.uint64(pointers[unit * blocks + block]), np.uint64(pointers[unit * blocks + block + 1])
            ):
                column = np.uint64(columns[entry])
                total += sums[entry] * (weights[column] - (effects[unit] if column == 0 else 0.0))
                scores[column, block] -= sums[entry] * effects[unit]
            totals[unit, block] = total
