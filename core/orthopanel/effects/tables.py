"""Turns functionals, the estimates of β and their covariance into result tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.config.models import Inference
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.bootstrap import (
    INFERRED,
    Family,
    Statistics,
    critical_value,
    infer_families,
    line_band,
)
from orthopanel.effects.covariance import Covariance
from orthopanel.effects.functionals import Functionals

CURVE_POINTS = 21


@dataclass(frozen=True)
class Pooled:
    """What is known about β, with the rounds of cross-fitting combined."""

    lasso: Floats
    ols: Floats | None
    estimate: Floats
    covariance: Covariance
    settings: Inference

    def errors(self, functionals: Functionals, adjustment: Adjustment) -> tuple[Flags, Floats, Statistics]:
        """Compute the standard errors of a table's rows.

        Returns a flag for each row that has one, and for those rows alone their errors and t statistics.
        """
        weights, (dof, correction) = functionals.weights, adjustment.applied(self.settings.small_sample)
        variance = self.covariance.variances(weights) * correction
        noise = 1e-14 * self.covariance.largest_errors(weights) ** 2
        usable = functionals.known & adjustment.suffices & (variance > noise)
        error = np.sqrt(variance[usable])
        statistic = (weights @ self.estimate)[usable] / error
        return usable, error, Statistics(statistic, weights[np.flatnonzero(usable)], dof[usable])


def result_tables(asked: Sequence[tuple[Functionals, Adjustment]], pooled: Pooled) -> list[pl.DataFrame]:
    """Build a table of estimates, errors, p-values, intervals and bands for each set of functionals.

    Bands and adjusted p-values are simultaneous over one table's rows. The tables share their draws.
    """
    errors, settings = [pooled.errors(*each) for each in asked], pooled.settings
    tested = [statistics for usable, _, statistics in errors if usable.any()]
    families = iter(infer_families(tested, pooled.covariance, settings.level, settings.draws, settings.seed))
    return [
        _result_table(*each, pooled, usable, error, next(families) if usable.any() else None)
        for each, (usable, error, _) in zip(asked, errors, strict=True)
    ]


def _result_table(
    functionals: Functionals,
    adjustment: Adjustment,
    pooled: Pooled,
    usable: Flags,
    error: Floats,
    family: Family | None,
) -> pl.DataFrame:
    weights, known = functionals.weights, functionals.known
    estimates = {"lasso": pooled.lasso, "ols": pooled.ols, "estimate": pooled.estimate}
    missing = np.full(len(known), np.nan)
    columns = {
        name: missing if beta is None else np.where(known, weights @ beta, np.nan)
        for name, beta in estimates.items()
    }
    columns |= {name: missing.copy() for name in INFERRED}
    if family is not None:
        for name, values in family.columns(columns["estimate"][usable], error).items():
            columns[name][usable] = values
    columns["effective_clusters"] = np.where(known, adjustment.dof + 1, np.nan)
    notes = list(functionals.notes)
    thin = ~adjustment.suffices & (abs(weights).sum(axis=1) > 0)
    for row in np.flatnonzero(known & ~usable):
        notes[row] = (
            "no error: it rests on too few clusters"
            if thin[row]
            else "no error: it has no sampling variation"
        )
    labels = [
        pl.Series(name, values, pl.Int64 if name == "rows" else pl.String)
        for name, values in functionals.labels.items()
    ]
    numbers = [pl.Series(name, values, pl.Float64, nan_to_null=True) for name, values in columns.items()]
    return pl.DataFrame([*labels, *numbers, pl.Series("note", notes, pl.String)])


def curve_table(
    treatment: str,
    overall: Floats,
    slopes: Ints,
    names: list[str],
    offsets: Floats,
    values: Floats,
    adjustment: Adjustment,
    pooled: Pooled,
) -> pl.DataFrame:
    """The effect along each continuous modifier, with the rest of K at its mean.

    `overall` is the functional at the mean of K, `slopes` the modifiers' entries of β, and `offsets` holds
    modifiers × points: each of `values` less the modifier's mean.
    """
    covariance, at_mean = pooled.covariance, sparse.csr_array(overall[None, :])
    picks = sparse.eye_array(len(overall), format="csr")[slopes]
    base, own = float(covariance.variances(at_mean)[0]), covariance.variances(picks)[:, None]
    cross = covariance.with_anchors(picks, at_mean, np.zeros(len(slopes), dtype=np.int64))[:, None]
    variance = np.maximum(base + 2 * cross * offsets + own * offsets**2, 1e-300)
    ends = base + cross[:, 0] * (offsets[:, 0] + offsets[:, -1]) + own[:, 0] * offsets[:, 0] * offsets[:, -1]
    angle = np.arccos(np.clip(ends / np.sqrt(variance[:, 0]) / np.sqrt(variance[:, -1]), -1, 1))
    dof, correction = adjustment.applied(pooled.settings.small_sample)
    error, level = np.sqrt(variance * correction[:, None]), pooled.settings.level
    pointwise = critical_value(1 - level, dof)[:, None] * error
    band = line_band(angle, dof, level)[:, None] * error
    estimate = overall @ pooled.estimate + pooled.estimate[slopes, None] * offsets
    numbers = {
        "value": values,
        "estimate": estimate,
        "std_error": error,
        "ci_low": estimate - pointwise,
        "ci_high": estimate + pointwise,
        "band_low": estimate - band,
        "band_high": estimate + band,
    }
    labels = [
        pl.Series("treatment", [treatment] * values.size, pl.String),
        pl.Series("modifier", [name for name in names for _ in range(CURVE_POINTS)], pl.String),
    ]
    return pl.DataFrame([*labels, *(pl.Series(name, each.ravel()) for name, each in numbers.items())])
