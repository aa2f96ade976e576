"""Adds the shrunk estimates to the effects table."""

import numpy as np
import polars as pl

from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.functionals import CoefficientMap, Functionals
from orthopanel.effects.shrinkage import COLUMNS, Groups, shrink
from orthopanel.effects.tables import Pooled


def with_shrunk(
    table: pl.DataFrame, mapping: CoefficientMap, effects: Functionals, adjustment: Adjustment, pooled: Pooled
) -> pl.DataFrame:
    """Each column's levels are shrunk on their own, for each treatment."""
    modifiers, settings = mapping.modifiers, pooled.settings
    estimate, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    freedom, values = (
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
            groups = Groups(
                effects.weights[rows], estimate[rows], error[rows], freedom[rows], grouping.parents
            )
            values[:, rows] = shrink(groups, pooled.covariance, settings.level)
    return table.hstack(
        [pl.Series(name, each, nan_to_null=True) for name, each in zip(COLUMNS, values, strict=True)]
    )
