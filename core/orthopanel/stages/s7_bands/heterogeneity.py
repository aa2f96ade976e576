"""Whether the effect differs at all, where it does, and how it runs along continuous modifiers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel.data.columns.summaries import Spread
from orthopanel.effects.adjustment import Adjustment, join
from orthopanel.effects.effect_model import EffectModel
from orthopanel.effects.functionals import CoefficientMap, Functionals
from orthopanel.effects.tables import CURVE_POINTS, Pooled, curve_table

SLOPE = "(slope)"
_CURVE_DEVIATIONS = 3.0


def comparisons(
    mapping: CoefficientMap, families: Mapping[str, Functionals], adjustments: Mapping[str, Adjustment]
) -> list[tuple[Functionals, Adjustment]]:
    """For each treatment, the estimates that are all zero if its effect is constant, with their adjustment.

    They are each group's difference from the overall effect, and each continuous modifier's slope.
    """
    differences, coefficients = families["differences"], families["coefficients"]
    continuous = mapping.modifiers.continuous
    per_treatment = len(coefficients) // len(mapping.treatments)
    found = []
    for k, treatment in enumerate(mapping.treatments):
        groups = np.flatnonzero([name == treatment for name in differences.labels["treatment"]])
        slopes = np.arange((k + 1) * per_treatment - len(continuous), (k + 1) * per_treatment)
        family = Functionals(
            labels={
                "treatment": [treatment] * (len(groups) + len(slopes)),
                "by": [*(differences.labels["by"][row] for row in groups), *continuous],
                "group": [*(differences.labels["group"][row] for row in groups), *[SLOPE] * len(slopes)],
            },
            weights=sparse.vstack([differences.weights[groups], coefficients.weights[slopes]], format="csr"),
            known=np.concatenate([differences.known[groups], coefficients.known[slopes]]),
            notes=[*(differences.notes[row] for row in groups), *(coefficients.notes[row] for row in slopes)],
        )
        found.append(
            (family, join([adjustments["differences"][groups], adjustments["coefficients"][slopes]]))
        )
    return found


def heterogeneity_tests(treatments: list[str], tables: list[pl.DataFrame]) -> list[dict[str, Any]]:
    """Test whether each treatment's effect is constant, by the largest |t| in its table of `comparisons`.

    Unlike a Wald test it needs no more clusters than groups, and no choice of left-out level changes it.
    """
    tests = []
    for treatment, table in zip(treatments, tables, strict=True):
        tested = table.filter(table["p_adjusted"].is_not_null())
        if tested.height:
            statistic = (tested["estimate"] / tested["std_error"]).abs().max()
            tests.append(
                {
                    "treatment": treatment,
                    "statistic": statistic,
                    "comparisons": tested.height,
                    "p_value": tested["p_adjusted"].min(),
                }
            )
    return tests


def effect_curves(
    mapping: CoefficientMap,
    effects: Functionals,
    model: EffectModel,
    pooled: Pooled,
    spreads: Mapping[str, Spread],
) -> pl.DataFrame:
    """Tabulate the effect along each continuous modifier, with the other modifiers at their means.

    Each curve spans its modifier's observed range, up to three standard deviations from the mean.
    """
    modifiers = mapping.modifiers
    first, tables = modifiers.first_continuous, []
    for k, treatment in enumerate(mapping.treatments):
        adjustment = model.adjustment(k)[first:].weakest(model.adjustment(k)[:1])
        chosen = np.flatnonzero(model.known[k, first:] & model.known[k, 0] & adjustment.suffices)
        names = [modifiers.continuous[j] for j in chosen]
        ranges = np.array([_span(spreads[name]) for name in names]).reshape(-1, 2)
        values = np.linspace(ranges[:, 0], ranges[:, 1], CURVE_POINTS, axis=1)
        overall = effects.weights[[k * first]].toarray().ravel()
        slopes = mapping.position[k, first + chosen]
        offsets = values - (modifiers.centres[chosen] + overall[slopes])[:, None]
        tables.append(
            curve_table(treatment, overall, slopes, names, offsets, values, adjustment[chosen], pooled)
        )
    return pl.concat(tables)


def _span(spread: Spread) -> tuple[float, float]:
    reach = _CURVE_DEVIATIONS * spread.deviation
    return max(spread.low, spread.mean - reach), min(spread.high, spread.mean + reach)
