"""The tables of `model.cross_prices`: each product's price on each rival's sales, and on its whole nest.

    β_ij = γ_ring · share_ij + δ_ij

The indexes are treatments, so γ comes from the moment. δ comes from its residuals, as `effects/pairs.py` says.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orthopanel._base.arrays import Flags, Floats, Ints, ratio
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.models import Config
from orthopanel.data.columns.rivals import KEY, ProductTree
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.log_link import RELATIVE_MEAN
from orthopanel.design.moment import Moment, ResidualPartition
from orthopanel.design.pair_regression import PairRegression
from orthopanel.effects.bootstrap import Family, critical_value, two_sided_p
from orthopanel.effects.covariance import Covariance
from orthopanel.effects.functionals import Functionals
from orthopanel.effects.pairs import CrossModel, PairEvidence, shrink_pairs
from orthopanel.effects.tables import Pooled
from orthopanel.errors import DataError
from orthopanel.results import LATER_TABLES, empty_table
from orthopanel.runtime.workspace import ALWAYS_ALLOWED, Workspace
from orthopanel.stages.s7_bands.plan import EarlierStages
from orthopanel.stages.s7_bands.responses import LastingEffects

# What is left between two prices that are this alike is mostly error in recording and predicting them.
_ALIKE = 0.98
# The residuals are gathered for as many products at once as fit in this share of the memory limit.
_SHARE_OF_MEMORY, _BYTES_OF_A_ROW = 0.2, 100
_BYTES_OF_A_CELL = 48


@dataclass(frozen=True)
class CrossEffects:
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


@dataclass(frozen=True)
class _ResidualReader:
    moment: Moment
    dictionary: Dictionary
    beta: Floats
    price: str
    treatments: list[str]
    # Each index's γ.
    centres: dict[str, float]

    def read(self, is_wanted: Flags, partition: ResidualPartition) -> tuple[Ints, Floats]:
        """For the wanted units' rows: (unit, period) and (V̂, U, w, the own price's effect times V̂).

        U keeps whatever its group's effects of the indexes have beyond γ.
        """
        rows = self.moment.read(partition.within_cells)
        arrays, price = rows.arrays, rows.first_stage_residual(self.price)

        def without(names: list[str]) -> Floats:
            places = self.moment.position[[self.treatments.index(name) for name in names]]
            return rows.residuals(np.where(np.isin(np.arange(len(self.beta)), places), 0.0, self.beta))

        left = without(list(self.centres))
        series = np.array(
            [price, left, arrays.weighted(np.ones(arrays.count)), without([*self.centres, self.price]) - left]
        )
        for name, centre in self.centres.items():
            series[1] -= centre * rows.first_stage_residual(name)
        if self.dictionary.exponential_mean:
            # These residuals are stored times √μ̂, which is no part of the price that a rival's buyers see.
            mean = self.dictionary.read(partition.panel.part).numbers[RELATIVE_MEAN]
            mean = mean if rows.keep is None else mean[rows.keep]
            series[[0, 1, 3]] = ratio(series[[0, 1, 3]], np.sqrt(mean))
            series[2] *= mean
        wanted = is_wanted[arrays.unit]
        return np.array([arrays.unit, arrays.period])[:, wanted], series[:, wanted]


@dataclass(frozen=True)
class _MarketFit:
    """What the residuals say of products that are each other's rivals. Arrays go by `members`."""

    members: Ints
    evidence: PairEvidence
    dof: Floats
    own_effect: Floats
    # Products × rivals: the rows in which both have a price.
    rows: Floats
    # The sets of products whose prices move together.
    alike: list[Ints]
    # For each nest: its ring, a product in it, its number of products; its response, error and dof.
    nests: list[tuple[float, ...]]


def _fit_market(rivals: ProductTree, centre: Floats, keys: Ints, series: Floats) -> _MarketFit:
    members = np.flatnonzero(rivals.nests[0] == rivals.nests[0, rivals.product_of[keys[0, 0]]])
    period, market = (
        np.unique(each, return_inverse=True)[1] for each in (keys[1], rivals.market_of[keys[0]])
    )
    product = np.searchsorted(members, rivals.product_of[keys[0]])
    prices, outcomes, weights = cubes = np.zeros((3, period.max() + 1, market.max() + 1, len(members)))
    cubes[:, period, market, product] = series[:3]
    mover = series[0] * series[2]
    own = ratio(
        *(np.bincount(product, mover * each, len(members)) for each in (series[3], series[0])), np.nan
    )
    is_there = (weights > 0).reshape(-1, len(members)) * 1.0
    alike = _merge_alike(prices.reshape(is_there.shape), is_there)
    ring, share = rivals.pairs(members)
    precision, score, dof = np.zeros((len(members),) * 3), np.zeros(share.shape), np.ones(len(members))
    for each in np.flatnonzero(is_there.any(axis=0)):
        regression = PairRegression(prices, outcomes[..., each], weights[..., each])
        precision[each], score[each], dof[each] = regression.beside(each)

    nests, on_sale = [], is_there.sum(axis=0) / is_there.any(axis=1).sum()
    # Only the market and its widest nests, since each takes a regression.
    for level, codes in enumerate(rivals.nests[:2, members]):
        for inside in (inside for code in np.unique(codes) if (inside := (codes == code) * on_sale).any()):
            part = ratio(rivals.units[members] * (inside > 0), rivals.units[members] @ inside)
            moved = inside * prices.any(axis=(0, 1))
            slopes, error, freedom = PairRegression(prices, outcomes @ part, weights @ part).sum_of_slopes(
                moved
            )
            # A product whose price never moves has no effect of its own, and gets that of the rest.
            is_known = np.isfinite(own) & (inside > 0)
            usual = np.average(own[is_known], weights=inside[is_known]) if is_known.any() else np.nan
            fitted = (part * inside) @ (np.where(is_known, own, usual) + (centre[ring] * share) @ inside)
            nests.append(
                (level, members[inside > 0][0], np.count_nonzero(inside), fitted + slopes, error, freedom)
            )
    evidence = PairEvidence(ring, share, precision, score)
    return _MarketFit(
        members, evidence, dof, own, is_there.T @ is_there, [members[each] for each in alike], nests
    )


def _merge_alike(prices: Floats, is_there: Floats) -> list[Ints]:
    """Give products whose prices move together their mean price, in place, and return those sets."""
    products = prices.T @ prices
    scale = np.sqrt(products.diagonal())
    label = connected_components(ratio(products, np.outer(scale, scale)) > _ALIKE, directed=False)[1]
    sets = [np.flatnonzero(label == each) for each in np.flatnonzero(np.bincount(label) > 1)]
    for each in sets:
        prices[:, each] = ratio(prices[:, each].sum(axis=1), is_there[:, each].sum(axis=1))[:, None]
    return sets


def _fit_markets(
    reader: _ResidualReader, centre: Floats, earlier: EarlierStages, rivals: ProductTree, workspace: Workspace
) -> Iterator[_MarketFit]:
    """Partitions hold whole units and not whole markets, so the residuals are gathered here."""
    panel, linked = earlier.panel, np.where(rivals.product_of < 0, -1, rivals.nests[0, rivals.product_of])
    sizes, units = np.bincount(rivals.nests[0]), np.bincount(linked + 1)[1:]
    markets = np.bincount(np.unique([linked + 1, rivals.market_of], axis=1)[0])[1:]
    workspace.require_memory(
        8.0 * np.sum(sizes**3.0) + _BYTES_OF_A_CELL * np.max(sizes * markets) * len(panel.period_rows),
        f"The cross effects among {sizes.max():,} products",
        f"Add a column that divides the products, such as the category, to {KEY}.market.",
    )
    room = max(_SHARE_OF_MEMORY * workspace.memory_limit, ALWAYS_ALLOWED) / _BYTES_OF_A_ROW
    batch = ((np.cumsum(units) - units) * (panel.rows / panel.unit_count) // room).astype(np.int64)
    for number in np.unique(batch):
        read = partial(reader.read, (linked >= 0) & (batch[linked] == number))
        keys, series = map(np.hstack, zip(*workspace.map("rivals", read, earlier.partitions(0)), strict=True))
        order = np.argsort(linked[keys[0]], kind="stable")
        pieces = [
            each for each in np.split(order, np.flatnonzero(np.diff(linked[keys[0, order]])) + 1) if len(each)
        ]

        def fit(rows: Ints, keys: Ints = keys, series: Floats = series) -> _MarketFit:
            return _fit_market(rivals, centre, keys[:, rows], series[:, rows])

        yield from workspace.map("pairs", fit, pieces, "here")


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
    panel, moment, level = earlier.panel, earlier.second_stage.moment, config.inference.level
    if (rivals := panel.rivals) is None:
        return CrossEffects()
    final = centres = _Centres.of(effects, functionals.weights, pooled.covariance, rivals.indexes)
    if lasting:
        last = responses.filter(kind="lasting", horizon=config.model.horizons)
        final = _Centres.of(last, lasting.of_effects, lasting.covariance, rivals.indexes)
    reader = _ResidualReader(
        moment,
        earlier.first_stage.dictionary,
        pooled.estimate[: moment.size],
        rivals.price,
        panel.roles.treatments,
        {name: centres.estimate[ring] for ring, name in enumerate(rivals.indexes) if name},
    )
    fits = list(_fit_markets(reader, centres.estimate, earlier, rivals, workspace))
    if not any(fit.evidence.precision.any() for fit in fits):
        raise DataError(
            f"{KEY}: no rival's price moves apart from the product's own, or there are too few periods and "
            f"markets to judge the errors. Remove {KEY}."
        )
    shrunk = shrink_pairs([fit.evidence for fit in fits], len(rivals.rings), level)

    absorbed = [ring for ring, index in enumerate(rivals.indexes) if index is None]

    def of_pairs(fit: _MarketFit) -> Floats:
        evidence, members = fit.evidence, fit.members
        columns = members[:, None], members, evidence.ring, fit.rows, evidence.share, fit.dof[:, None]
        return np.array(np.broadcast_arrays(*columns, *evidence.unshrunk(absorbed))).reshape(8, -1)

    columns = np.hstack([of_pairs(fit) for fit in fits])
    is_pair = columns[2] >= 0
    (product, rival, ring, rows), (share, dof, free, error) = (
        columns[:4, is_pair].astype(np.int64),
        columns[4:, is_pair],
    )
    centre, slope_variance = centres.estimate[ring] * share, shrunk.slope_variance[is_pair]
    estimate = centre + shrunk.estimate[is_pair]
    shared = critical_value(1 - level, dof) * share * np.sqrt(centres.variance[ring] + slope_variance)
    effect = estimate + (final.estimate - centres.estimate)[ring] * share
    own = _own_effects(fits, rivals, effects, earlier, config)[rival]
    names, labels = pl.Series(rivals.products), panel.group_names.get(rivals.product_column, {})
    notes = pl.Series(
        [
            None,
            "not identified: the two are never sold together",
            "not identified: its price does not move apart from the others",
        ]
    )
    numbers = {
        **_inferred(centre + free, error, dof, level),
        "centre": centre,
        "shrunk": estimate,
        "shrunk_low": estimate - np.hypot(shrunk.below[is_pair], shared),
        "shrunk_high": estimate + np.hypot(shrunk.above[is_pair], shared),
        "lasting": effect if lasting else np.full(len(effect), np.nan),
        "diversion": ratio(estimate * rivals.units[product], -own * rivals.units[rival], np.nan),
    }
    pairs = pl.DataFrame(
        {
            "product": names.gather(product),
            "rival": names.gather(rival),
            "nest": pl.Series(rivals.rings).gather(ring),
            "rows": rows,
            **numbers,
            "note": notes.gather(np.select([rows == 0, np.isnan(error)], [1, 2])),
        },
        nan_to_null=True,
    ).select(LATER_TABLES["cross_effects"])
    if labels:
        pairs = pairs.with_columns(
            pl.col("product", "rival").replace_strict(labels, default=None).name.suffix("_label")
        )
    model = CrossModel(
        rivals.products,
        product,
        rival,
        ring,
        share,
        effect,
        shrunk.variance[is_pair],
        slope_variance,
        final.variance,
    )
    return CrossEffects(pairs, _nest_table(fits, rivals, level), model, _alike_warnings(fits, rivals))


def _own_effects(
    fits: list[_MarketFit], rivals: ProductTree, effects: pl.DataFrame, earlier: EarlierStages, config: Config
) -> Floats:
    """Each product's elasticity to its own price, shrunk where the run shrinks it."""
    own = np.full(len(rivals.products), np.nan)
    for fit in fits:
        own[fit.members] = fit.own_effect
    table = effects.filter(treatment=rivals.price, by=rivals.product_column)
    if table.height and "shrunk" in table.columns:
        shrunk = dict(
            zip(earlier.panel.groupings[rivals.product_column].values, table["shrunk"], strict=True)
        )
        own = np.array([shrunk.get(name) or each for name, each in zip(rivals.products, own, strict=True)])
    return own


def _inferred(estimate: Floats, error: Floats, dof: Floats, level: float) -> dict[str, Floats]:
    """The usual columns. The band and the adjusted p-values are Bonferroni's."""
    count, p_value = max(np.isfinite(error).sum(), 1), two_sided_p(ratio(estimate, error, np.nan), dof)
    distinct, place = np.unique(np.maximum(dof, 1.0), return_inverse=True)
    halves = (critical_value((1 - level) / each, distinct)[place] for each in (1, count))
    return {
        "estimate": estimate,
        **Family(p_value, np.minimum(p_value * count, 1.0), *halves).columns(estimate, error),
    }


def _nest_table(fits: list[_MarketFit], rivals: ProductTree, level: float) -> pl.DataFrame:
    rows = np.array(sorted(row for fit in fits for row in fit.nests)).T
    (ring, member, products), (estimate, error, dof) = rows[:3].astype(np.int64), rows[3:]
    error = np.where(np.isfinite(estimate + error), error, np.nan)
    labels = {
        "by": [rivals.rings[each] for each in ring],
        "group": [rivals.nest_names[each][product] for each, product in zip(ring, member, strict=True)],
        "products": products,
    }
    note = pl.Series([None, "not identified: its prices do not move together, or time effects take that"])
    table = pl.DataFrame(labels | _inferred(estimate, error, dof, level), nan_to_null=True)
    return table.with_columns(note=note.gather(np.isnan(error) * 1)).select(LATER_TABLES["nest_effects"])


def _alike_warnings(fits: list[_MarketFit], rivals: ProductTree) -> list[Notice]:
    sets = [" + ".join(rivals.products[each] for each in alike) for fit in fits for alike in fit.alike]
    message = (
        f"These products' prices always move together: {name_some(sets, 12)}. The data show only what a set's "
        "prices do together, so its members' separate effects, on each other too, come from the centre. Move "
        "them together, with the price rule same_price, or test them apart."
    )
    return [Notice("prices_move_together", message)] if sets else []
