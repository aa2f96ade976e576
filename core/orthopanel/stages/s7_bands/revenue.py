"""Tests a price elasticity against −1. Below it a price rise lowers revenue, and above it raises revenue."""

import numpy as np
import polars as pl

from orthopanel.config.log_scales import own_price
from orthopanel.config.models import Config
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.bootstrap import two_sided_p


def with_revenue_test(effects: pl.DataFrame, adjustment: Adjustment, config: Config) -> pl.DataFrame:
    """Adds `p_minus_one`, and `demand`: `elastic` or `inelastic` where the whole interval is on one side."""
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
