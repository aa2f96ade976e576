"""Dependence in the residuals: over time, within units, and between units."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Additive, Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel._base.notices import Notice
from orthopanel.design.chance import variance_ratio_limit
from orthopanel.design.reader import Arrays
from orthopanel.design.windows import Spells, Windows

LAGS = 6
# Two autocorrelations below the first multiply to next to nothing. One above the second is never let pass.
_LEAST_LIMIT, _MOST_LIMIT = 0.1, 0.6


@dataclass(frozen=True)
class SeriesSums(Additive):
    """Sums for each residual series: the treatments', then the outcome equation's error."""

    # Series × periods × lags 0 to LAGS: Σ r_t · r_{t−lag}; and periods × lags: the number of such pairs.
    products: Floats
    pairs: Floats
    # Series × (Σ over units of (Σ w r)² / Σ w², Σ w r², Σ w, units).
    units: Floats


def sum_series(arrays: Arrays, series: list[Floats], calendar: Ints | None, by_unit: bool) -> SeriesSums:
    """Σ r_t · r_{t−lag} within units, and with `by_unit` the squares of the units' sums."""
    periods = 0 if calendar is None else len(calendar)
    products, pairs = np.zeros((len(series), periods, LAGS + 1)), np.zeros((periods, LAGS + 1))
    if calendar is not None:
        unit, period = arrays.unit.astype(np.int64), arrays.period.astype(np.int64)
        _add_lagged_products(
            products, pairs, np.array(series), unit, period, calendar[period].astype(np.int64)
        )
    units = np.zeros((len(series), 4))
    if by_unit:
        starts = Spells.of(arrays).starts
        weight = arrays.weighted(np.ones(arrays.count))
        for out, values in zip(units, series, strict=True):
            between = (
                np.add.reduceat(weight * values, starts) ** 2 / np.add.reduceat(weight**2, starts)
            ).sum()
            out[:] = between, weight @ values**2, weight.sum(), len(starts)
    return SeriesSums(products, pairs, units)


def autocorrelation_table(sums: SeriesSums, names: list[str], shared_noise: float) -> pl.DataFrame:
    """Within-unit autocorrelations, each with its limit: 0.1 or four standard errors, clustered by period.

    Fixed effects from other periods add about `shared_noise` at every lag, and bias the lags' coefficients
    by up to twice as much, so the limit allows for three times that.
    """
    rows = []
    pairs = sums.pairs.sum(axis=0)
    for name, products in zip(names, sums.products, strict=True):
        variance = products[:, 0].sum() / max(pairs[0], 1)
        for lag in range(1, LAGS + 1):
            if pairs[lag] >= 30 and variance > 0:
                mean = products[:, lag].sum() / pairs[lag]
                error = np.linalg.norm(products[:, lag] - mean * sums.pairs[:, lag]) / pairs[lag] / variance
                limit = min(
                    max(_LEAST_LIMIT, 4 * error, 4 * pairs[lag] ** -0.5) + 3 * shared_noise, _MOST_LIMIT
                )
                rows.append((name, lag, float(mean / variance), float(error), float(limit)))
    schema = {
        "series": pl.String,
        "lag": pl.Int64,
        "autocorrelation": pl.Float64,
        "std_error": pl.Float64,
        "limit": pl.Float64,
    }
    return pl.DataFrame(rows, schema=pl.Schema(schema), orient="row")


def serial_correlation_warnings(table: pl.DataFrame, outcome: str, hidden: float) -> list[Notice]:
    """A lag at which V̂ and Û are both past their limits.

    The score V̂ · Û inherits the product of the two autocorrelations, so one alone, such as a sticky
    price's, does no harm. Both together point to dynamics that the model lacks. Local effects take about
    `hidden` off the first autocorrelation.
    """
    restored = table.with_columns(table["autocorrelation"] + hidden * (table["lag"] == 1))
    excessive = [row for row in restored.iter_rows(named=True) if row["autocorrelation"] > row["limit"]]
    of_outcome = {row["lag"]: row["autocorrelation"] for row in excessive if row["series"] == outcome}
    both = [row for row in excessive if row["series"] != outcome and row["lag"] in of_outcome]
    if not both:
        return []
    worst = max(both, key=lambda row: row["autocorrelation"] * of_outcome[row["lag"]])
    message = (
        f"The residuals of both '{worst['series']}' and '{outcome}' are correlated over time "
        f"({worst['autocorrelation']:.2f} and {of_outcome[worst['lag']]:.2f} at lag {worst['lag']}), so "
        "something persistent may confound the effect. Add lags of both in data.lags, or use local unit "
        "effects with a shorter model.window."
    )
    return [Notice("serial_correlation", message)]


def unit_structure(sums: SeriesSums) -> tuple[Floats, float]:
    """For each series, the variance of unit means over what noise alone gives; and its limit."""
    between, square, weight, units = sums.units.T
    ratio = between / units / np.maximum(square / weight, 1e-300)
    return ratio, variance_ratio_limit(units[0])


def unit_structure_warnings(
    ratios: Floats, limit: float, names: list[str], unit_effects: str
) -> list[Notice]:
    """The series whose unit means vary most, if they vary more than noise explains."""
    if ratios.max() <= limit:
        return []
    message = (
        f"Held-out residuals of '{names[int(ratios.argmax())]}' still differ by unit ({ratios.max():.1f} "
        f"times what noise explains), which model.unit_effects: {unit_effects} assumes they do not. "
        "Estimates may be biased. Set model.unit_effects: local."
    )
    return [Notice("unit_structure", message)]


def short_panel_warnings(
    biases: list[float], errors: list[float | None], windows: Windows | None
) -> list[Notice]:
    """Whether the bias from lags beside unit effects exceeds some overall effect's standard error."""
    excessive = [(bias, error) for bias, error in zip(biases, errors, strict=True) if error and bias > error]
    if not excessive:
        return []
    bias, error = max(excessive, key=lambda pair: pair[0] / pair[1])
    what, remedy = ("panel is", "Add periods")
    if windows and windows.length:
        what, remedy = "windows are", "Compare a longer model.window"
    message = (
        f"The {what} short for this many units. Unit effects beside lags can bias an effect by about "
        f"{bias:.2g} here, more than the overall effect's standard error of {error:.2g}. {remedy}, or allow "
        "for that much beyond the intervals."
    )
    return [Notice("short_panel", message)]


def dependence_ratio(by_period: Floats, chosen: Floats) -> float:
    """How much larger the effects' variances are when clustered by period: overall, or on average."""
    ratios = by_period / np.maximum(chosen, 1e-300)
    return float(max(ratios[0], ratios.mean()))


def dependence_warnings(ratio: float, periods: int) -> list[Notice]:
    """Whether clustering by period gives clearly larger variances than the chosen clustering."""
    if ratio <= variance_ratio_limit(periods):
        return []
    message = (
        "Units move together within periods, and the clustering ignores that: errors clustered by period are "
        f"{np.sqrt(ratio):.1f} times as large. Set inference.cluster: time."
    )
    return [Notice("cross_unit_dependence", message)]


@kernel
def _add_lagged_products(
    products: Floats, pairs: Floats, series: Floats, unit: Ints, period: Ints, number: Ints
) -> None:
    for which in range(len(series)):
        values, sums = series[which], products[which]
        for row in range(len(unit)):
            here, value = np.uint64(period[row]), values[row]
            if row >= LAGS and unit[row - LAGS] == unit[row] and number[row] - number[row - LAGS] == LAGS:
                # No gap: a loop of fixed length, which the compiler unrolls.
                for lag in range(LAGS + 1):
                    sums[here, lag] += value * values[np.uint64(row - lag)]
                    if which == 0:
                        pairs[here, lag] += 1.0
                continue
            earlier = row
            while earlier >= 0 and unit[earlier] == unit[row] and number[row] - number[earlier] <= LAGS:
                sums[here, number[row] - number[earlier]] += value * values[earlier]
                if which == 0:
                    pairs[here, number[row] - number[earlier]] += 1.0
                earlier -= 1
