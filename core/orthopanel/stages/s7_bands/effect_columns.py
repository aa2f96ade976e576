"""Further columns of the effects table: sensitivity bounds, shrunk estimates, revenue tests and labels."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats
from orthopanel.config.log_scales import own_price
from orthopanel.config.models import Config, Sensitivity
from orthopanel.design.modifiers import term_of
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.bootstrap import two_sided_p
from orthopanel.effects.functionals import CoefficientMap, Functionals
from orthopanel.effects.shrinkage import COLUMNS, Groups, shrink
from orthopanel.effects.tables import Pooled
from orthopanel.effects.weights import row_products
from orthopanel.stages.s7_bands.plan import EarlierStages


def with_sensitivity(
    table: pl.DataFrame, effects: Functionals, squares: Floats, earlier: EarlierStages, settings: Sensitivity
) -> pl.DataFrame:
    """Adds bounds on the bias from a hidden confounder (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis).

        |bias| ≤ ρ · √(c_y · c_d / (1 − c_d)) · S,    S² = E[u²] · E[α²]

    c_y and c_d are the shares of the outcome's and the treatment's unexplained variance that the confounder
    explains, and α is the weight the estimate gives a row's outcome. `squares` is Σ w·u² for all rows, then
    for each level. The robustness value is the share, equal in both equations, at which a bound reaches zero.
    """
    fit, estimate, moment = (
        earlier.second_stage.rounds[0],
        table["estimate"].to_numpy(),
        earlier.debiased.moment,
    )
    weights, means = effects.weights[:, : moment.size] @ moment.coding, earlier.debiased.rounds[0].means
    influence = weights @ earlier.debiased.rounds[0].inverse.matrix()
    # Over a group's own rows, S² is a′Ω̂Q̂Ω̂′a times the group's Σ w·u² / n.
    if earlier.debiased.method == "inverse":
        representer = (weights * influence).sum(axis=1)
    else:
        representer = row_products(influence @ means.jacobian.matrix(), influence)
    if means.coupling:
        representer += means.coupling.added_variances(weights)
    representer = np.maximum(representer, 0.0)
    scale = np.sqrt(representer * np.tile(squares, len(earlier.panel.roles.treatments)) / fit.weight)
    if earlier.panel.roles.instruments or earlier.panel.roles.has_log_link:
        # The bounds are derived for the partially linear model alone.
        scale = np.full(len(scale), np.nan)
    strength = np.sqrt(settings.outcome_share * settings.treatment_share / (1 - settings.treatment_share))
    bias = settings.correlation * strength * scale
    ratio = np.abs(estimate) / np.maximum(settings.correlation * scale, 1e-150)
    columns = {
        "bound_low": estimate - bias,
        "bound_high": estimate + bias,
        "robustness_value": 2 * ratio / (ratio + np.hypot(ratio, 2.0)),
    }
    added = [pl.Series(name, values, nan_to_null=True) for name, values in columns.items()]
    return table.drop("note").hstack([*added, table["note"]])


def without_bounds(table: pl.DataFrame) -> pl.DataFrame:
    """Adds the columns of `with_sensitivity`, empty, for a model that has no such bounds."""
    empty = (pl.lit(None, pl.Float64).alias(name) for name in ("bound_low", "bound_high", "robustness_value"))
    return table.select(pl.exclude("note"), *empty, "note")


def with_shrunk(
    table: pl.DataFrame, mapping: CoefficientMap, effects: Functionals, adjustment: Adjustment, pooled: Pooled
) -> pl.DataFrame:
    """Add the empirical Bayes estimates and intervals. Each treatment and grouping is shrunk on its own."""
    modifiers, settings = mapping.modifiers, pooled.settings
    estimate, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    dof, values = (
        adjustment.applied(settings.small_sample)[0],
        np.full((len(COLUMNS), table.height), np.nan),
    )
    for treatment in range(len(mapping.treatments)):
        for grouping in modifiers.groupings:
            rows = (
                treatment * modifiers.first_continuous
                + modifiers.starts[grouping.name]
                + np.arange(grouping.size)
            )
            groups = Groups(effects.weights[rows], estimate[rows], error[rows], dof[rows], grouping.parents)
            values[:, rows] = shrink(groups, pooled.covariance, settings.level)
    return table.hstack(
        [pl.Series(name, each, nan_to_null=True) for name, each in zip(COLUMNS, values, strict=True)]
    )


def with_revenue_test(effects: pl.DataFrame, adjustment: Adjustment, config: Config) -> pl.DataFrame:
    """Tests a price elasticity against −1. Below it a price rise lowers revenue, and above it raises revenue.

    Adds `p_minus_one`, and `demand`: `elastic` or `inelastic` where the whole interval is on one side.
    """
    treatment = own_price(config.model_dump())
    if treatment is None:
        return effects
    statistic = ((effects["estimate"] + 1) / effects["std_error"]).to_numpy()
    of_all = two_sided_p(statistic, adjustment.applied(config.inference.small_sample)[0])
    p_value = pl.Series(
        "p_minus_one", np.where(effects["treatment"] == treatment, of_all, np.nan), nan_to_null=True
    )
    ends = "robust" if config.model.instruments and effects["robust_low"].is_not_null().any() else "ci"
    demand = (
        pl.when(pl.col(f"{ends}_high") < -1)
        .then(pl.lit("elastic"))
        .when(pl.col(f"{ends}_low") > -1)
        .then(pl.lit("inelastic"))
    )
    return effects.with_columns(p_value, demand=pl.when(p_value.is_not_null()).then(demand))


def with_names(table: pl.DataFrame, names: Mapping[str, Mapping[str, str]]) -> pl.DataFrame:
    """Adds `label`, from `data.labels`, after `group` or `term`. Without names, it adds nothing."""
    if not names:
        return table
    of_term = {term_of(by, group): name for by, each in names.items() for group, name in each.items()}
    after = "term" if "term" in table.columns else "group"
    terms = table["term"] if after == "term" else map(term_of, table["by"], table["group"])
    labels = pl.Series("label", [of_term.get(term) for term in terms], pl.String)
    return table.clone().insert_column(table.get_column_index(after) + 1, labels)
