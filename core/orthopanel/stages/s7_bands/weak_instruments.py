"""How strongly the instruments move each treatment, and intervals that hold however weakly they do.

In a group, let z = (Σ w · Z̃V̂′)⁻¹ Z̃, whose entry for a treatment is the weight that its estimate gives a row's
error. Let ṽ be that treatment's V̂, less what the instruments' part of the other treatments explains. Then
with s = Σ w · zÛ and t = Σ w · z (ṽ − its regression on Z̃) over each cluster,

    F = 1 / Σ t²          the Anderson–Rubin set is {β̂ + δ : δ² ≤ c² Σ (s − δt)²}

With several treatments this F is the conditional one of Sanderson and Windmeijer. Both sums take the standard
error's own corrections. The set is unbounded exactly when F < c².
"""

from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints, ratio
from orthopanel._base.notices import Notice
from orthopanel.config.models import Inference
from orthopanel.design.block_diagonal import BlockDiagonal
from orthopanel.design.influence import Influence
from orthopanel.design.leaves import Leaves, is_one_tree
from orthopanel.design.moment import Moment, ResidualPartition
from orthopanel.design.reader import Arrays
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.bootstrap import critical_value
from orthopanel.effects.covariance import Covariance
from orthopanel.effects.functionals import Functionals, modifier_means
from orthopanel.effects.weak_sets import anderson_rubin
from orthopanel.effects.weights import row_products
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s7_bands.plan import EarlierStages, InferencePlan
from orthopanel.stages.s7_bands.row_warnings import row_warnings
from orthopanel.stages.s7_bands.scores import ScoreTerm, sum_scores

# Staiger and Stock's rule of thumb.
WEAK_F = 10
# An instrument that explains this much of the treatment's residual leaves nothing to the hidden causes.
_NEARLY_THE_TREATMENT = 0.8
# An instrument that keeps less than this share of its variation, beside those before it, repeats them.
_REPEATS = 1e-9
_SET_COLUMNS = ("robust_low", "robust_high", "robust_gap_low", "robust_gap_high")


def with_instrument_checks(
    table: pl.DataFrame,
    effects: Functionals,
    earlier: EarlierStages,
    plan: InferencePlan,
    adjustment: Adjustment,
    correction: float,
    settings: Inference,
    workspace: Workspace,
) -> tuple[pl.DataFrame, list[Notice], list[Notice]]:
    """Add the first-stage F, the Anderson–Rubin set and the uninstrumented estimate to the effects `table`.

    The scores are the first round's. They take the effects' own `adjustment`, and the `correction` that all
    variances share. Returns the table, the notes and the warnings.
    """
    fits, modifiers = earlier.second_stage.rounds, plan.moment.modifiers
    found = [fit.instrumented for fit in fits if fit.instrumented]
    squares, across, treatment_squares = found[0].level_products
    # Levels × treatments × treatments: z from Z̃; Σ w · zz′; and ṽ from V̂.
    gram = BlockDiagonal(squares)
    inverse = BlockDiagonal(across).inverse(gram.independent_columns(_REPEATS * gram.diagonal())[0]).blocks
    noise = inverse @ squares @ inverse.transpose(0, 2, 1)
    variance = np.einsum("lkk->lk", noise)[:, :, None]
    partial_out = ratio(noise, variance)
    read = partial(
        _read_scores, plan.moment, fits[0].lasso, inverse, partial_out, ratio(np.ones(1), variance[:, :, 0])
    )
    # The rows of the roots are s for each row of the table, and then t.
    unit = Influence(
        BlockDiagonal(np.tile(np.eye(2 * noise.shape[1]), (len(noise), 1, 1))), np.sqrt(correction)
    )
    clusterings = [each for each in plan.clusterings(earlier.panel, bool(modifiers.groupings)) if each.way]
    scores = Covariance.of_roots(
        sum_scores("instruments", read, clusterings, unit, earlier.partitions(0), workspace)[0]
    )
    of_s, of_t = (
        sparse.eye_array(table.height, 2 * table.height, k=k, format="csr") for k in (0, table.height)
    )

    dof, factor = adjustment.applied(settings.small_sample)
    strength = ratio(np.ones(1), factor * scores.variances(of_t), np.inf)
    sets, notes = np.full((len(_SET_COLUMNS), table.height), np.nan), []
    if is_one_tree(modifiers.groupings, modifiers.continuous) or modifiers.size == 1:
        leaves = Leaves(modifiers).nodes if modifiers.groupings else np.zeros(1, dtype=np.int64)
        shares = sparse.block_diag(
            [_leaf_shares(each, leaves) for each in earlier.second_stage.modifier_sums], format="csr"
        )
        s, t = shares @ of_s, (shares * _least_favourable(shares, variance.T.ravel())) @ of_t
        ss, tt = scores.variances(s), scores.variances(t)
        st = np.clip(scores.with_anchors(s, t, np.arange(table.height)), -np.sqrt(ss * tt), np.sqrt(ss * tt))
        if earlier.residuals.with_time:
            # These sums leave out what time effects that span groups add to each error, or take from it.
            factor = ratio(table["std_error"].to_numpy() ** 2, ss)
        reach = factor * critical_value(1 - settings.level, dof) ** 2
        sets = table["estimate"].to_numpy() + anderson_rubin(reach * ss, reach * st, reach * tt)
    else:
        message = "Intervals for weak instruments need one grouping or one hierarchy, so robust_low is empty."
        notes.append(Notice("no_robust_intervals", message))
    has_error = table["std_error"].is_not_null().to_numpy()
    uninstrumented = effects.weights[:, : plan.moment.size] @ np.mean(
        [each.uninstrumented for each in found], axis=0
    )
    columns = {"first_stage_f": strength, **dict(zip(_SET_COLUMNS, sets, strict=True))}
    columns = {name: np.where(has_error, values, np.nan) for name, values in columns.items()}
    columns["uninstrumented"] = np.where(effects.known, uninstrumented, np.nan)
    table = table.hstack([pl.Series(name, values, nan_to_null=True) for name, values in columns.items()])
    # Of each ṽ's sum of squares, the instruments explain 1 / Σ w · z².
    left = np.einsum("lki,lij,lkj->lk", partial_out, treatment_squares, partial_out)
    explained = ratio(np.ones(1), left * variance[:, :, 0]).T.ravel()
    return table, notes, _warnings(table, pl.Series(explained * effects.known))


def _read_scores(
    moment: Moment,
    beta: Floats,
    inverse: Floats,
    partial_out: Floats,
    slopes: Floats,
    partition: ResidualPartition,
) -> tuple[Arrays, list[ScoreTerm]]:
    """Read one partition's rows, and the terms of s and t for all rows and for each level.

    For each level, `inverse` makes z from Z̃, `partial_out` makes ṽ from V̂, and `slopes` · z is the
    regression of ṽ on Z̃.
    """
    rows, (levels, count, _) = moment.read(partition.within_cells), inverse.shape
    arrays, residuals, terms = rows.arrays, rows.residuals(beta), []
    instruments = np.array([rows.instrument(name) for name in moment.treatments])
    treatments = np.array([rows.first_stage_residual(name) for name in moment.treatments])
    groups = (start + arrays.codes[name] for name, start in moment.modifiers.starts.items())
    for level in (np.zeros(arrays.count, dtype=np.int32), *groups):
        for k in range(count):
            z = np.einsum("ij,ji->i", inverse[:, k].take(level, axis=0), instruments)
            unexplained = (
                np.einsum("ij,ji->i", partial_out[:, k].take(level, axis=0), treatments)
                - slopes[:, k].take(level) * z
            )
            terms.append(ScoreTerm(z, residuals, level, levels, k * levels))
            terms.append(ScoreTerm(z, unexplained, level, levels, (count + k) * levels))
    return arrays, terms


def _leaf_shares(modifier_sums: sparse.csr_array, leaves: Ints) -> sparse.csr_array:
    """Each effect as a mean of its leaves' effects, with the leaves in their own places among the levels."""
    is_leaf = np.isin(np.arange(modifier_sums.shape[1]), leaves)
    return sparse.csr_array(modifier_means(modifier_sums) @ sparse.diags_array(is_leaf * 1.0))


def _least_favourable(shares: sparse.csr_array, variances: Floats) -> sparse.csr_array:
    """How far each leaf moves when a mean of leaves moves by one: in proportion to its share and variance."""
    moves = shares @ sparse.diags_array(variances)
    return sparse.csr_array(
        sparse.diags_array(ratio(np.ones(shares.shape[0]), row_products(shares, moves))) @ moves
    )


def _warnings(table: pl.DataFrame, explained: pl.Series) -> list[Notice]:
    weak = (
        f"The instruments are weak (F below {WEAK_F}) for {{}}. Those estimates and their usual intervals "
        "cannot be trusted: use robust_low and robust_high, coarser groups or stronger model.instruments."
    )
    close = (
        f"The instruments explain over {_NEARLY_THE_TREATMENT:.0%} of the treatment's own variation for "
        "{}. They are then nearly the treatment itself, as other stores' prices are in a chain, and "
        "share whatever biases it."
    )
    return row_warnings(
        table,
        {
            "weak_instruments": (weak, table["first_stage_f"] < WEAK_F),
            "instrument_is_treatment": (close, explained > _NEARLY_THE_TREATMENT),
        },
    )
