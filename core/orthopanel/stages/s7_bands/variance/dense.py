"""The sandwich Ω̂ · Σ_clusters s s′ · Ω̂′ / n², with its matrices written out."""

from functools import partial, reduce
from operator import add

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.effects.covariance import DenseCovariance
from orthopanel.runtime.workspace import Workspace
from orthopanel.solvers.ridge import plain_inverse
from orthopanel.stages.s7_bands.earlier import EarlierStages
from orthopanel.stages.s7_bands.variance.leverage import measure_adjustment
from orthopanel.stages.s7_bands.variance.sums import Sandwich, ScorePass
from orthopanel.stages.s7_bands.variance.two_way import two_way


def dense_sandwich(
    earlier: EarlierStages,
    repeat: int,
    scoring: ScorePass,
    beta: Floats,
    functionals: sparse.csr_array,
    group_rows: list[Ints],
    small_sample: bool,
    workspace: Workspace,
) -> Sandwich:
    """`group_rows` lists, for each set of disjoint groups, the rows that are their effects."""
    fit, inverse = earlier.second_stage.rounds[repeat], earlier.debiased.rounds[repeat].matrix
    active, size, jacobian = fit.identification.active, scoring.moment.size, fit.means.jacobian
    inverse = plain_inverse(jacobian) if inverse is None else inverse
    assert inverse is not None
    row_weights = functionals[:, active] @ inverse
    influence = np.zeros((size, functionals.shape[0]))
    # Only the shares of leverage matter, and fourth powers of raw weights could leave the range of floats.
    largest = np.abs(row_weights * np.sqrt(np.abs(jacobian.diagonal()))).max(axis=1)
    influence[active] = row_weights.T / np.maximum(largest, 1e-300)
    partitions = earlier.residuals.partitions(earlier.panel, earlier.folds, repeat)
    sums = reduce(add, workspace.map("scores", partial(scoring.sum_part, beta, influence), partitions))

    def full(matrix: Floats) -> DenseCovariance:
        out = np.zeros((size, size))
        out[np.ix_(active, active)] = matrix
        return DenseCovariance(out)

    sandwiches = [scores.sandwich(inverse / fit.weight, active) for scores in sums.scores]
    by_period = [scores.sandwich(inverse / fit.weight, active) for scores in sums.period_scores]
    plain, repaired = sandwiches[0], False
    keys = [len(scores.keys) for scores in sums.scores[: len(scoring.dimensions)]]
    if len(keys) == 2:
        coarse = int(keys[1] < keys[0])
        plain, repaired = two_way(sandwiches[coarse], sandwiches[1 - coarse], sandwiches[2], small_sample)
    clusters = np.min([leverage.effective_clusters() for leverage in sums.leverage], axis=0)
    alike = functionals[:, active] @ fit.instrumented.noise if fit.instrumented else row_weights
    return Sandwich(
        covariance=full(plain),
        by_period=full(by_period[0]) if by_period else None,
        cluster_keys=keys,
        repaired=repaired,
        adjustment=measure_adjustment(clusters, functionals[:, active], alike, group_rows),
        shifted=sums.shifted[0].variances(influence) if sums.shifted else None,
        representers=np.einsum("ij,ij->i", row_weights @ jacobian, row_weights),
        sums=sums,
    )
