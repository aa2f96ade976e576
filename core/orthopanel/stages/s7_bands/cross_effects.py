"""The tables of `model.cross_prices`: each product's price on each rival's sales, and on its whole nest.

    β_ij = γ_ring · share_ij + δ_ij

The indexes are treatments, so γ comes from the moment. δ comes from its residuals: see `effects/pairs.py`.
Where a product's price moves with a rival's, the data show little more than the sum of the two effects. So
the own elasticities are shrunk together with the pairs, and the sum stays what was seen.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Floats, ratio, sum_by
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.models import Config
from orthopanel.data.columns.rivals import KEY, ProductTree
from orthopanel.effects.bootstrap import Family, critical_value, two_sided_p
from orthopanel.effects.covariance import Covariance
from orthopanel.effects.functionals import Functionals
from orthopanel.effects.pairs import CrossModel, ShrunkPairs, shrink_pairs
from orthopanel.effects.shrinkage import true_moments
from orthopanel.effects.tables import Pooled
from orthopanel.errors import DataError
from orthopanel.results import LATER_TABLES, empty_table
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s7_bands.market_fits import MarketFit, fit_markets
from orthopanel.stages.s7_bands.plan import EarlierStages
from orthopanel.stages.s7_bands.responses import LastingEffects

# A few products may look alike by luck, so their own elasticities are taken to differ by at least this much.
_LEAST_OWN_SPREAD = 0.3
# A nest needs this many products for its mean own elasticity to guide each one's.
_FEWEST_IN_A_NEST = 8
_PAIR_NOTES = (
    None,
    "not identified: the two are never sold together",
    "not identified: the rival's price does not move apart from the others",
)
_NEST_NOTES = (None, "not identified: its prices do not move as one, or the time effects take that")


@dataclass(frozen=True)
class CrossEffects:
    # The effects table, with each product's own elasticity shrunk together with its pairs.
    effects: pl.DataFrame
    pairs: pl.DataFrame = field(default_factory=partial(empty_table, "cross_effects"))
    nests: pl.DataFrame = field(default_factory=partial(empty_table, "nest_effects"))
    model: CrossModel | None = None
    warnings: list[Notice] = field(default_factory=list)


@dataclass(frozen=True)
class _Centres:
    """For each ring: γ and its variance. Both are zero where the ring has no index."""

    estimate: Floats
    variance: Floats

    @classmethod
    def of(
        cls, table: pl.DataFrame, weights: sparse.csr_array, covariance: Covariance, indexes: list[str | None]
    ) -> "_Centres":
        """Each index's mean effect over the finest groups of `table`, favouring the precise ones."""
        out, table = np.zeros((2, len(indexes))), table.with_row_index().drop_nulls("std_error")
        for ring, index in enumerate(indexes):
            if (own := table.filter(treatment=index or "")).height:
                own = own.filter(by=own["by"].value_counts().sort("count", "by")["by"][-1])
                rows, variance = weights[own["index"].to_numpy()], own["std_error"].to_numpy() ** 2
                share = 1 / (variance + np.median(variance))
                share /= share.sum()
                # Each group's error has its own corrections, which scale its part of the covariance.
                scaled = sparse.csr_array([share * np.sqrt(variance / covariance.variances(rows))]) @ rows
                out[:, ring] = share @ own["estimate"].to_numpy(), covariance.variances(scaled)[0]
        return cls(*out)


def estimate_cross_effects(
    earlier: EarlierStages,
    effects: pl.DataFrame,
    functionals: Functionals,
    pooled: Pooled,
    responses: pl.DataFrame,
    lasting: LastingEffects | None,
    config: Config,
    workspace: Workspace,
) -> CrossEffects:
    """`effects` is the table of `functionals`, and `responses` that of the horizons, which `lasting` ends."""
    panel, level = earlier.panel, config.inference.level
    if (tree := panel.rivals) is None:
        return CrossEffects(effects)
    final = centres = _Centres.of(effects, functionals.weights, pooled.covariance, tree.indexes)
    if lasting:
        last = responses.filter(kind="lasting", horizon=config.model.horizons)
        final = _Centres.of(last, lasting.of_effects, lasting.covariance, tree.indexes)
    beta = pooled.estimate[: earlier.second_stage.moment.size]
    fits = list(fit_markets(earlier, tree, beta, centres.estimate, workspace))
    shrunk, own, own_error = _shrink(fits, tree, level)

    columns = np.hstack([_pair_columns(fit, tree) for fit in fits])
    is_pair = columns[2] >= 0
    product, rival, ring, rows = columns[:4, is_pair].astype(np.int64)
    share, dof, free, error = columns[4:, is_pair]
    centre, slope_variance = centres.estimate[ring] * share, shrunk.slope_variance[is_pair]
    estimate = centre + shrunk.estimate[is_pair]
    final_effect = estimate + (final.estimate - centres.estimate)[ring] * share
    of_index = (
        critical_value(1 - level, dof)
        * share
        * np.sqrt((centres.variance + shrunk.centre_variance)[ring] + slope_variance)
    )
    # A product that may lose nothing has no shares of its loss.
    lost = -own * tree.units * (own < -2 * own_error)
    table = {
        "product": pl.Series(tree.products).gather(product),
        "rival": pl.Series(tree.products).gather(rival),
        "nest": pl.Series(tree.rings).gather(ring),
        "rows": rows,
        **_inferred(centre + free, error, dof, level),
        "centre": centre + shrunk.mean[is_pair],
        "shrunk": estimate,
        "shrunk_low": estimate - np.hypot(shrunk.below[is_pair], of_index),
        "shrunk_high": estimate + np.hypot(shrunk.above[is_pair], of_index),
        "lasting": final_effect if lasting else np.full(len(estimate), np.nan),
        "rival_elasticity": own[rival],
        "diversion": ratio(estimate * tree.units[product], lost[rival], np.nan),
        "note": pl.Series(_PAIR_NOTES).gather(np.select([rows == 0, np.isnan(error)], [1, 2])),
    }
    pairs = pl.DataFrame(table, nan_to_null=True).select(LATER_TABLES["cross_effects"])
    if labels := panel.group_names.get(tree.product_column):
        named = pl.col("product", "rival").replace_strict(_by_product(panel, tree, labels), default=None)
        pairs = pairs.with_columns(named.name.suffix("_label"))
    effects, shift = _with_own_effects(effects, own, fits, panel, tree)
    variances = shrunk.variance[is_pair], slope_variance, final.variance + shrunk.centre_variance
    model = CrossModel(
        tree.price,
        tree.products,
        tree.revenue,
        tree.nests,
        product,
        rival,
        ring,
        share,
        final_effect,
        *variances,
        shift,
        own_error,
    )
    return CrossEffects(effects, pairs, _nest_table(fits, tree, level), model, _alike_warnings(fits, tree))


def _shrink(fits: list[MarketFit], tree: ProductTree, level: float) -> tuple[ShrunkPairs, Floats, Floats]:
    """The pairs' δ, and each product's own elasticity, shrunk toward its widest nest, with its error."""
    base, seen, precision = np.zeros((3, len(tree.products)))
    for fit in fits:
        each, evidence = np.arange(len(fit.members)), fit.evidence
        base[fit.members], precision[fit.members] = (
            np.nan_to_num(fit.own_effect),
            evidence.precision[each, each, each],
        )
        seen[fit.members] = ratio(evidence.score[each, each], precision[fit.members])
    if (
        not any(fit.evidence.precision.diagonal(0, 1, 2)[fit.evidence.ring >= 0].any() for fit in fits)
        or not precision.any()
    ):
        raise DataError(
            f"{KEY}: no rival's price moves, or the periods and the markets are both too few to judge the "
            f"errors. Remove {KEY}."
        )
    is_seen, seen = precision > 0, base + seen
    variance = 1 / precision[is_seen]
    weight = ratio(precision, 1 + precision * (np.median(variance) + _LEAST_OWN_SPREAD**2))
    mean = np.full(len(seen), weight @ seen / weight.sum())
    for nest in tree.nests[:2]:
        of_nests = ratio(sum_by(nest, weight * seen), sum_by(nest, weight))
        mean = np.where(sum_by(nest, is_seen)[nest] >= _FEWEST_IN_A_NEST, of_nests[nest], mean)
    spread = true_moments((seen - mean)[is_seen], variance, weight[is_seen] ** 2)[0]
    prior = 1 / max(spread, _LEAST_OWN_SPREAD**2)
    markets = [fit.evidence.beside_own((mean - base)[fit.members], prior) for fit in fits]
    shrunk, own = shrink_pairs(markets, np.array([bool(each) for each in tree.indexes]), level), mean.copy()
    edges = np.cumsum([fit.rows.size for fit in fits])[:-1]
    for fit, deviation in zip(fits, np.split(shrunk.estimate, edges), strict=True):
        slopes = fit.evidence.own_slopes(deviation.reshape(fit.rows.shape), (mean - base)[fit.members], prior)
        own[fit.members] = base[fit.members] + slopes
    return shrunk, own, (precision + prior) ** -0.5


def _pair_columns(fit: MarketFit, tree: ProductTree) -> Floats:
    """For each pair: the product, the rival, the ring, the rows; the share, the dof, δ and its error."""
    evidence, absorbed = fit.evidence, [ring for ring, index in enumerate(tree.indexes) if index is None]
    columns = fit.members[:, None], fit.members, evidence.ring, fit.rows, evidence.share, fit.dof[:, None]
    return np.reshape(np.broadcast_arrays(*columns, *evidence.unshrunk(absorbed)), (8, -1))


def _by_product(panel: Panel, tree: ProductTree, of_groups: dict[str, str]) -> dict[str | None, str | None]:
    """A group's label has its path in a hierarchy, and a product's name has not."""
    grouping = panel.groupings[tree.product_column]
    return {name: of_groups.get(label) for name, label in zip(grouping.values, grouping.labels, strict=True)}


def _with_own_effects(
    effects: pl.DataFrame, own: Floats, fits: list[MarketFit], panel: Panel, tree: ProductTree
) -> tuple[pl.DataFrame, Floats]:
    """`effects` with `own` as the products' shrunk elasticities; and how far each is from the moment's.

    An interval keeps its width, and moves with its estimate.
    """
    before = own.copy()
    for fit in fits:
        before[fit.members] = fit.own_effect
    rows = ((effects["treatment"] == tree.price) & (effects["by"] == tree.product_column)).arg_true()
    if len(rows):
        place = {name: number for number, name in enumerate(tree.products)}
        products = [place[str(name)] for name in panel.groupings[tree.product_column].values]
        fallbacks = {"shrunk": "estimate", "shrunk_low": "ci_low", "shrunk_high": "ci_high"}
        old = effects[rows].select(pl.coalesce(*pair) for pair in fallbacks.items())
        before[products] = old["shrunk"].to_numpy()
        moved = old.with_columns(pl.all() + (own - before)[products])
        effects = effects.with_columns(effects[each.name].clone().scatter(rows, each) for each in moved)
    return effects, np.nan_to_num(own - before)


def _inferred(estimate: Floats, error: Floats, dof: Floats, level: float) -> dict[str, Floats]:
    """The usual columns. The band and the adjusted p-values are Bonferroni's."""
    count, p_value = max(np.isfinite(error).sum(), 1), two_sided_p(ratio(estimate, error, np.nan), dof)
    distinct, place = np.unique(dof, return_inverse=True)
    halves = (critical_value((1 - level) / each, distinct)[place] for each in (1, count))
    family = Family(p_value, np.minimum(p_value * count, 1.0), *halves)
    return {"estimate": estimate, **family.columns(estimate, error)}


def _nest_table(fits: list[MarketFit], tree: ProductTree, level: float) -> pl.DataFrame:
    nests = sorted(
        (each for fit in fits for each in fit.nests),
        key=lambda n: (n.ring, tree.nest_names[n.ring][n.member]),
    )
    estimate, error, dof = np.array([(each.estimate, each.error, each.dof) for each in nests]).T
    table = {
        "by": [tree.rings[each.ring] for each in nests],
        "group": [tree.nest_names[each.ring][each.member] for each in nests],
        "products": [each.products for each in nests],
        **_inferred(estimate, error, dof, level),
        "note": pl.Series(_NEST_NOTES).gather(np.isnan(error) * 1),
    }
    return pl.DataFrame(table, nan_to_null=True).select(LATER_TABLES["nest_effects"])


def _alike_warnings(fits: list[MarketFit], tree: ProductTree) -> list[Notice]:
    sets = [" + ".join(tree.products[each] for each in alike) for fit in fits for alike in fit.alike]
    message = (
        f"These products' prices always move together: {name_some(sets, 12)}. The data show what a set's "
        "prices do together, and little of what each does alone. Move them together, with the price rule "
        "same_price, or test them apart."
    )
    return [Notice("prices_move_together", message)] if sets else []
