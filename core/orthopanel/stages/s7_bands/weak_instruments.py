"""How strongly the instruments move the treatment, and intervals that hold however weakly they do.

For a group, let s_c = Σ w · Z̃Û and t_c = Σ w · Z̃(V̂ − π̂Z̃) over cluster c, both divided by Σ w · Z̃V̂.

    F = 1 / Σ t²          the Anderson–Rubin set is {β̂ + δ : δ² ≤ c² Σ (s − δt)²}

Both sums take the standard error's own corrections. The set is unbounded exactly when F < c².
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Additive, Floats, Ints, add_up
from orthopanel._base.notices import Notice
from orthopanel.config.models import Inference
from orthopanel.design.leaves import finest_nodes, is_one_tree
from orthopanel.design.moment import ResidualPartition
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.bootstrap import critical_value
from orthopanel.effects.functionals import Functionals, modifier_means
from orthopanel.effects.leaf_weights import row_products
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s7_bands.checks.rows import row_warnings
from orthopanel.stages.s7_bands.earlier import EarlierStages
from orthopanel.stages.s7_bands.variance.leaf_scores import cluster_count, leaf_pairs
from orthopanel.stages.s7_bands.variance.sums import ScorePass

# Staiger and Stock's rule of thumb.
WEAK_F = 10
# An instrument that explains this much of the treatment's residual leaves no room for the hidden causes.
_NEARLY_THE_TREATMENT = 0.8
_SET_COLUMNS = ("robust_low", "robust_high", "robust_gap_low", "robust_gap_high")


@dataclass(frozen=True)
class _Scores(Additive):
    """For all rows, then each level, before dividing by Σ w · Z̃V̂."""

    # Levels × clusters: s and t. Where each row is a cluster, levels × 1: Σ s², Σ st and Σ t² instead.
    tables: list[sparse.csr_array]

    def products(self, of_s: sparse.csr_array, of_t: sparse.csr_array) -> tuple[Floats, Floats, Floats]:
        """Σ s², Σ st and Σ t² for weighted sums of disjoint levels' scores."""
        if len(self.tables) == 3:
            weights = of_s * of_s, of_s * of_t, of_t * of_t
            sums = [
                (weight @ table).toarray()[:, 0] for weight, table in zip(weights, self.tables, strict=True)
            ]
            return sums[0], sums[1], sums[2]
        s, t = of_s @ self.tables[0], of_t @ self.tables[1]
        return row_products(s, s), row_products(s, t), row_products(t, t)


def with_instrument_checks(
    table: pl.DataFrame,
    effects: Functionals,
    earlier: EarlierStages,
    scoring: ScorePass,
    adjustment: Adjustment,
    correction: float,
    settings: Inference,
    workspace: Workspace,
) -> tuple[pl.DataFrame, list[Notice], list[Notice]]:
    """The effects with their columns on the instruments, then notes and warnings. Scores are round one's."""
    fits, modifiers = earlier.second_stage.rounds, scoring.moment.modifiers
    found = [fit.instrumented for fit in fits if fit.instrumented]
    squares, across, treatment_squares = found[0].level_products
    (dimension,), slopes = scoring.dimensions, _ratio(across, squares)
    clusters = 0 if dimension.kind == "row" else cluster_count(dimension, earlier.panel)
    sum_part = partial(_sum_part, scoring, fits[0].lasso, slopes, clusters)
    scores = add_up(
        workspace.map("instruments", sum_part, earlier.residuals.partitions(earlier.panel, earlier.folds, 0))
    )

    freedom, factor = adjustment.applied(settings.small_sample)
    factor, own = factor * correction, sparse.diags_array(_ratio(np.ones(len(across)), across), format="csr")
    with np.errstate(divide="ignore"):
        strength = 1 / (factor * scores.products(own, own)[2])
    sets, notes = np.full((len(_SET_COLUMNS), table.height), np.nan), []
    if is_one_tree(modifiers.groupings, modifiers.continuous) or modifiers.size == 1:
        shares = _leaf_shares(earlier.second_stage.modifier_sums[0], finest_nodes(modifiers))
        moves = _least_favourable(shares, _ratio(squares, across**2))
        sums = scores.products(shares @ own, (shares * moves) @ own)
        reach = factor * critical_value(1 - settings.level, freedom) ** 2
        sets = table["estimate"].to_numpy() + _anderson_rubin(*(reach * each for each in sums))
    else:
        message = "Intervals for weak instruments need one grouping or one hierarchy, so robust_low is empty."
        notes.append(Notice("no_robust_intervals", message))
    has_error = table["std_error"].is_not_null().to_numpy()
    uninstrumented = effects.weights[:, : scoring.moment.size] @ np.mean(
        [each.uninstrumented for each in found], axis=0
    )
    columns = {"first_stage_f": strength, **dict(zip(_SET_COLUMNS, sets, strict=True))}
    columns = {name: np.where(has_error, values, np.nan) for name, values in columns.items()}
    columns["uninstrumented"] = np.where(effects.known, uninstrumented, np.nan)
    table = table.hstack([pl.Series(name, values, nan_to_null=True) for name, values in columns.items()])
    explained = _ratio(across**2, squares * treatment_squares)
    return table, notes, _warnings(table, pl.Series(explained * effects.known))


def _sum_part(
    scoring: ScorePass, beta: Floats, slopes: Floats, clusters: int, partition: ResidualPartition
) -> _Scores:
    rows, modifiers = scoring.moment.read(partition), scoring.moment.modifiers
    arrays, (name,) = rows.arrays, scoring.treatments
    instrument, treatment = rows.instrument(name), rows.first_stage_residual(name)
    weighted = arrays.weighted(instrument)
    s, nothing = weighted * rows.residuals(beta), np.zeros(arrays.count, dtype=np.int32)
    cluster = scoring.dimensions[0].codes(arrays) if clusters else nothing
    shape, tables = (len(slopes), max(clusters, 1)), []
    for level in (nothing, *(start + arrays.codes[column] for column, start in modifiers.starts.items())):
        t = weighted * (treatment - slopes[level] * instrument)
        pair, *places = leaf_pairs(level, len(slopes), cluster)
        series = (s, t) if clusters else (s * s, s * t, t * t)
        tables.append(
            _Scores([sparse.csr_array((np.bincount(pair, each), tuple(places)), shape) for each in series])
        )
    return add_up(tables)


def _leaf_shares(modifier_sums: sparse.csr_array, leaves: Ints) -> sparse.csr_array:
    """Each effect as a mean of its leaves' effects, with the leaves in their own places among the levels."""
    is_leaf = np.isin(np.arange(modifier_sums.shape[1]), leaves)
    return sparse.csr_array(modifier_means(modifier_sums) @ sparse.diags_array(is_leaf * 1.0))


def _least_favourable(shares: sparse.csr_array, variances: Floats) -> sparse.csr_array:
    """How far each leaf moves when a mean of leaves moves by one: in proportion to its share and variance."""
    moves = shares @ sparse.diags_array(variances)
    return sparse.csr_array(
        sparse.diags_array(_ratio(np.ones(shares.shape[0]), row_products(shares, moves))) @ moves
    )


def _anderson_rubin(ss: Floats, st: Floats, tt: Floats) -> Floats:
    """The δ with (1 − tt) δ² + 2 st δ − ss ≤ 0: their least and greatest, and any gap between two rays."""
    with np.errstate(divide="ignore", invalid="ignore"):
        roots = np.sort((-st + np.outer([-1, 1], np.sqrt(st**2 + (1 - tt) * ss))) / (1 - tt), axis=0)
    bounded = tt < 1
    return np.vstack([np.where(bounded, roots, [[-np.inf], [np.inf]]), np.where(bounded, np.nan, roots)])


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(len(above)), where=below != 0)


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
