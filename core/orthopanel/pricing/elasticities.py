"""Each row's elasticity from the best that a run has, and how the rows' errors move together."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import linalg, sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.data.columns.groupings import find_keys
from orthopanel.design.leaves import Leaves, is_one_tree
from orthopanel.effects.bootstrap import critical_value
from orthopanel.effects.covariance import Covariance
from orthopanel.effects.effect_model import EffectModel, JointErrors
from orthopanel.effects.pairs import CrossModel
from orthopanel.effects.row_effects import DistinctEffects, distinct_effects
from orthopanel.effects.shrinkage import Groups, Shrinkage, fit_shrinkage
from orthopanel.errors import ConfigError
from orthopanel.pricing.cross_matrix import CrossMatrix
from orthopanel.pricing.sales import Slope
from orthopanel.results import Results

# Units that differ by less than this in their elasticity are alike for any price.
_LEAST_SPREAD = 0.05


@dataclass(frozen=True)
class Elasticities:
    """One treatment's. Arrays have an entry for each group, or else for each distinct row of K."""

    # NaN unless there is an interval too.
    estimate: Floats
    low: Floats
    high: Floats
    # Of the estimate before any shrinking: its standard error, and its interval's half-width in those.
    error: Floats
    critical: Floats
    # Entries × the covariance's columns, scaled to give `error`.
    weights: sparse.csr_array
    # For each row: its entry, or −1; and what `predict` would flag.
    entry: Ints
    flag: pl.Series
    # The rows' levels, as rows of this treatment's effects.
    levels: Ints
    # Of the last entries, which are the finest groups.
    shrinkage: Shrinkage | None = None
    # The standard deviation of the units' elasticities around their entry's, and what that alone makes of an
    # interval's half-width. `low` and `high` hold it.
    unit_spread: float = 0.0
    unit_margin: float = 0.0
    # For each row: rows with the same number are taken to differ from their entry alike. None: no two do.
    items: Ints | None = None
    # For each row: what its product's cross-price effects add to its entry's elasticity.
    offset: Floats | float = 0.0

    @property
    def rows(self) -> Slope:
        """Each row's elasticity and interval."""
        return Slope(*(self.of_rows(each) + self.offset for each in (self.estimate, self.low, self.high)))

    def for_units(self, spread: float, level: float, items: Ints | None) -> "Elasticities":
        """With intervals for one unit of each group, not for the group's mean."""
        margin = float(critical_value(1 - level, np.array(np.inf))) * spread
        below, above = (np.hypot(end - self.estimate, margin) for end in (self.low, self.high))
        low, high = self.estimate - below, self.estimate + above
        return replace(self, low=low, high=high, unit_spread=spread, unit_margin=margin, items=items)

    def of_rows(self, values: Floats) -> Floats:
        return np.append(values, np.nan)[self.entry]

    @property
    def unshrunk_error(self) -> Floats:
        """The part of each entry's error that is taken at face value: of a shrunk one, its centre's."""
        of_centres = self.shrinkage.centre_error if self.shrinkage else np.empty(0)
        return np.append(self.error[: len(self.error) - len(of_centres)], of_centres)

    def hidden_variance(self, steps: Floats, of_rows: Floats) -> Floats:
        """Of the rows' variances `of_rows` at these steps, the part that is the truth's spread, not noise."""
        return of_rows if self.shrinkage else (self.unit_spread * steps) ** 2

    def errors_of_sum(self, amounts: Floats) -> tuple[sparse.csr_array, float, float]:
        """Of Σ amount · elasticity over rows: the weights, the rest of the variance, the critical value."""
        known = np.isfinite(self.of_rows(self.estimate))
        totals, rest = np.bincount(self.entry[known], amounts[known], len(self.estimate)).astype(float), 0.0
        if self.shrinkage:
            first = len(totals) - len(self.shrinkage.kept)
            totals[first:], rest = self.shrinkage.errors_of_sum(totals[first:])
            # A row with only its parent's effect has a deviation of its own.
            rest += self.shrinkage.spread * float((amounts[known & (self.entry < first)] ** 2).sum())
        of_items = amounts[known] if self.items is None else np.bincount(self.items[known], amounts[known])
        rest += self.unit_spread**2 * float(of_items @ of_items)
        shares = np.nan_to_num(totals * self.error) ** 2
        critical = (
            float(np.nan_to_num(self.critical) @ shares / shares.sum())
            if shares.any()
            else float(np.nanmax(self.critical))
        )
        return sparse.csr_array(totals[None, :]) @ self.weights, rest, critical


@dataclass(frozen=True)
class Demand:
    own: Elasticities
    cross: Elasticities | None
    covariance: Covariance
    # False for a run of format 1, whose covariance is zero between treatments for want of knowing it.
    is_joint: bool
    # The horizon of the lasting effects, or zero.
    horizon: int
    # With `model.cross_prices`, in place of `cross`.
    pairs: CrossMatrix | None = None

    def correlations(self) -> Floats:
        """For each row, between the errors of its two elasticities. NaN where that is not known."""
        own, cross = self.own, self.cross
        if self.pairs:
            return np.zeros(len(own.entry))
        if cross is None or not self.is_joint:
            return np.full(len(own.entry), np.nan)
        if not own.weights.nnz:
            # A price test's error has nothing to do with the run's.
            return np.zeros(len(own.entry))
        both, apart = (self.covariance.variances(own.weights + sign * cross.weights) for sign in (1, -1))
        with np.errstate(divide="ignore", invalid="ignore"):
            correlation = (both - apart) / 4 / (own.error * cross.error)
        for shrinkage in filter(None, (own.shrinkage, cross.shrinkage)):
            # Only the share w of a shrunk estimate's variance is sampling error.
            correlation[-len(shrinkage.kept) :] *= np.sqrt(shrinkage.kept)
        return own.of_rows(np.clip(np.nan_to_num(correlation), -1, 1))


def find_demand(
    results: Results, own: str, cross: str | None, columns: pl.DataFrame, items: Ints | None = None
) -> Demand:
    """Lasting effects if the run has horizons; shrunk, if it has enough groups; else each row's estimate.

    `columns` has the rows' modifiers, and `items` numbers their items where a group holds several.
    """
    model: EffectModel = results.item("effect_model")
    joint: JointErrors | None = results.item("joint_errors")
    horizon = results.config["model"].get("horizons", 0)
    covariance, is_by_group = _covariance(model, joint, horizon)
    if joint and joint.lasting_model:
        model, is_by_group = joint.lasting_model, False
    size = model.modifiers.first_continuous if is_by_group else model.modifiers.size

    def of(name: str) -> Elasticities:
        position = model.treatments.index(name)
        place = sparse.eye_array(size, size * len(model.treatments), k=size * position, format="csr")
        rows = distinct_effects(model, position, columns)
        if not (
            is_one_tree(model.modifiers.groupings, model.modifiers.continuous) or model.modifiers.size == 1
        ):
            entry = np.where(rows.unseen, -1, np.arange(rows.table.height))
            return _from_table(rows.table, rows.weights @ place, covariance, entry, rows)
        table = results.effects.filter(treatment=name)
        may_shrink = "shrunk" in table.columns and not results.config["model"].get("instruments")
        if horizon:
            table = _lasting(results.responses.filter(treatment=name, kind="lasting", horizon=horizon), table)
        weights = place if is_by_group else _group_means(model, position) @ place
        found = _from_table(table, weights, covariance, np.where(rows.unseen, -1, rows.levels[0]), rows)
        return _shrunk(found, table, model, covariance) if may_shrink and model.modifiers.groupings else found

    of_own, spread = of(own), results.summary["diagnostics"].get("unit_spread", {}).get(own)
    pairs: CrossModel | None = results.item("cross_model")
    pairs = pairs if pairs and pairs.price == own else None
    if (
        pairs
        and spread
        and results.config["model"]["cross_prices"]["product"] not in results.summary["groups"]
    ):
        # The offsets give each product an elasticity of its own, which takes its part out of the spread.
        spread = max(spread**2 - np.mean(pairs.own_shift**2), np.mean(pairs.own_error**2)) ** 0.5
    of_own = of_own.for_units(spread, model.level, items) if (spread or 0) >= _LEAST_SPREAD else of_own
    demand = Demand(of_own, of(cross) if cross else None, covariance, joint is not None, horizon)
    return _with_pairs(demand, results, pairs, columns) if pairs else demand


def _with_pairs(demand: Demand, results: Results, model: CrossModel, columns: pl.DataFrame) -> Demand:
    """With the run's pairs, as far as `columns` say which product and market each row is."""
    settings = results.config["model"]["cross_prices"]
    product = find_keys(columns, [settings["product"]], [[name] for name in model.products])
    demand = replace(demand, own=replace(demand.own, offset=np.append(model.own_shift, 0.0)[product]))
    if any(name not in columns for name in (settings["product"], *settings["market"])):
        return demand
    critical = float(critical_value(1 - results.summary["level"], np.array(np.inf)))
    return replace(demand, pairs=CrossMatrix.of(model, product, columns.select(settings["market"]), critical))


def _covariance(model: EffectModel, joint: JointErrors | None, horizon: int) -> tuple[Covariance, bool]:
    """And whether it is of the groups' effects, rather than of β."""
    if joint and (roots := joint.lasting_roots if horizon else joint.roots):
        return Covariance.of_roots(roots), True
    if model.covariances is None:
        raise ConfigError(
            "This run does not hold how its groups' errors move together. Run its config again."
        )
    matrix = joint.covariance if joint else None
    return Covariance.of_matrix(linalg.block_diag(*model.covariances) if matrix is None else matrix), False


def _lasting(responses: pl.DataFrame, effects: pl.DataFrame) -> pl.DataFrame:
    """Responses have no intervals for weak instruments, so they are unbounded where the effect's are."""
    if "robust_low" not in effects.columns:
        return responses
    return responses.with_columns(
        pl.when(effects[f"robust_{end}"].is_infinite()).then(effects[f"robust_{end}"]).alias(f"robust_{end}")
        for end in ("low", "high")
    )


def _group_means(model: EffectModel, treatment: int) -> sparse.csr_array:
    """Each group's mean of K."""
    if not model.modifiers.groupings:
        return sparse.eye_array(1, format="csr")
    leaves = Leaves(model.modifiers)
    weighted = leaves.membership.T @ sparse.diags_array(model.level_weights[treatment, leaves.nodes])
    totals = weighted.sum(axis=1)
    return sparse.csr_array(
        sparse.diags_array(1 / np.where(totals > 0, totals, np.inf)) @ weighted @ leaves.membership
    )


def _from_table(
    table: pl.DataFrame, weights: sparse.csr_array, covariance: Covariance, entry: Ints, rows: DistinctEffects
) -> Elasticities:
    error, plain = table["std_error"].to_numpy(), covariance.variances(weights)
    estimate = np.where(np.isfinite(error), table["estimate"].to_numpy(), np.nan)
    low, high = (
        table.select(pl.coalesce(name for name in (f"robust_{end}", f"ci_{end}") if name in table.columns))
        .to_series()
        .to_numpy()
        for end in ("low", "high")
    )
    scale = np.divide(np.nan_to_num(error), np.sqrt(np.abs(plain)), out=np.zeros(len(plain)), where=plain > 0)
    return Elasticities(
        estimate=estimate,
        low=low,
        high=high,
        error=error,
        critical=((table["ci_high"] - table["ci_low"]) / table["std_error"] / 2).to_numpy(),
        weights=sparse.csr_array(sparse.diags_array(scale) @ weights),
        entry=entry[rows.entry_of_row],
        flag=rows.table["flag"].gather(rows.entry_of_row),
        levels=rows.levels[:, rows.entry_of_row],
    )


def _shrunk(
    found: Elasticities, table: pl.DataFrame, model: EffectModel, covariance: Covariance
) -> Elasticities:
    leaves = Leaves(model.modifiers)
    nodes, first = leaves.nodes, int(leaves.nodes[0])
    dof = (
        np.maximum(np.nan_to_num(table["effective_clusters"].to_numpy()) - 1, 1)
        if model.small_sample
        else np.full(table.height, np.inf)
    )
    groups = Groups(
        found.weights[nodes],
        found.estimate[nodes],
        found.error[nodes],
        dof[nodes],
        leaves.grouping.parents,
    )
    shrinkage = fit_shrinkage(groups, covariance, model.level)
    if shrinkage is None:
        return found
    # A new item has its parent's effect, and differs from it as the items that were seen do.
    deviation = critical_value(1 - model.level, np.array(np.inf)) * np.sqrt(shrinkage.spread)
    half = np.hypot(found.high - found.estimate, deviation)
    estimate, low, high = np.hstack(
        [(found.estimate + np.outer([0, -1, 1], half))[:, :first], shrinkage.values]
    )
    return replace(found, estimate=estimate, low=low, high=high, shrinkage=shrinkage)
