"""How close a table of estimates comes to the truth, over many replications."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats
from orthopanel._base.notices import name_some
from orthopanel.simulation.process import BASELINE
from orthopanel.simulation.simulated import OVERALL

_ROBUST = ("robust_low", "robust_high", "robust_gap_low", "robust_gap_high")
_HEADLINES = {"term": BASELINE, "by": OVERALL, "since": 0}
SCORED_COLUMNS = ("estimate", "ci_low", "ci_high", "band_low", "band_high", "lasso", "ols", *_ROBUST)


@dataclass(frozen=True)
class Measurement:
    """A measured value and its simulation error. Either is None where it cannot be measured."""

    value: float | None
    error: float | None


@dataclass(frozen=True)
class RowScore:
    label: str
    truth: float | None
    bias: float | None
    spread: float | None
    width: float | None
    coverage: float | None


@dataclass(frozen=True)
class TableScore:
    """A row's spread is the standard deviation of estimate − truth across replications.

    The headline is the overall effect, the baseline or the period of adoption, one for each treatment. Null
    estimates count in `null_share` and nowhere else.
    """

    coverage: Measurement
    nonzero_coverage: Measurement
    headline_coverage: Measurement
    simultaneous_coverage: Measurement  # Of the whole table; of responses, of one path over the horizons.
    robust_coverage: Measurement  # Of the sets that allow for weak instruments.
    unbounded_share: Measurement
    bias: Measurement  # The mean over rows of |bias|.
    bias_in_spreads: Measurement  # Chance alone makes it about 0.8 / √replications.
    headline_bias: Measurement  # Signed.
    headline_bias_in_spreads: Measurement
    rmse: Measurement
    lasso_rmse: Measurement
    ols_rmse: Measurement
    width: Measurement
    width_ratio: Measurement  # The mean over rows of width ÷ (2 × z × spread).
    null_share: Measurement
    rows: list[RowScore]


class TermMismatch(Exception):
    """The estimates lack rows that the truth has, so the rest may not mean the same either."""


def match_truth(estimates: pl.DataFrame, truth: pl.DataFrame) -> pl.DataFrame:
    """The truth's rows, in order, with the scored columns beside them. Other rows are ignored."""
    keys = [name for name in truth.columns if name != "truth"]
    estimates = estimates.with_columns(pl.col(name).cast(truth.schema[name]) for name in keys)
    absent = truth.join(estimates, on=keys, how="anti", maintain_order="left")
    if not absent.is_empty():
        raise TermMismatch(f"the fit has no row for {name_some(_labels(absent))}")
    scored = [
        (pl.col(name) if name in estimates.columns else pl.lit(None)).cast(pl.Float64).alias(name)
        for name in SCORED_COLUMNS
    ]
    return truth.join(estimates.select(*keys, *scored), on=keys, validate="1:1", maintain_order="left")


def score_table(matched: Sequence[pl.DataFrame], level: float = 0.95) -> TableScore:
    """Score one table, given its `match_truth` frame from each replication."""
    # Every array below is replications × rows, with NaN for null.
    column = {
        name: np.stack([each[name].to_numpy() for each in matched]) for name in ("truth", *SCORED_COLUMNS)
    }
    truth = column["truth"]
    width = column["ci_high"] - column["ci_low"]
    known = np.isfinite(column["estimate"]) & ~np.isnan(width)
    error = np.where(known, column["estimate"] - truth, 0.0)
    width = np.where(known, width, 0.0)
    covered = known & (column["ci_low"] <= truth) & (truth <= column["ci_high"])
    banded = known & ~np.isnan(column["band_high"] - column["band_low"])
    outside_band = banded & ((truth < column["band_low"]) | (truth > column["band_high"]))
    first = matched[0]
    key = next(name for name in _HEADLINES if name in first.columns)
    headline = (first[key] == _HEADLINES[key]).to_numpy()
    paths = (len(matched), -1, first["horizon"].n_unique() if "horizon" in first.columns else first.height)
    low, high, gap_low, gap_high = (column[name] for name in _ROBUST)
    in_set = (low <= truth) & (truth <= high) & ~((gap_low < truth) & (truth < gap_high))
    z = NormalDist().inv_cdf((1 + level) / 2)

    def mean_over_rows(per_row: Callable[[_Moments], Floats], rows: Flags | bool = True) -> Measurement:
        def statistic(*totals: Floats) -> Floats:
            values = per_row(_Moments(*totals))
            counted = np.isfinite(values) & rows
            return np.where(counted, values, 0.0).sum(axis=-1) / counted.sum(axis=-1)

        return _jackknife(statistic, known, error, error**2, width)

    with np.errstate(divide="ignore", invalid="ignore"):
        moments = _Moments(*(values.sum(axis=0) for values in (known, error, error**2, width)))
        coverage = covered.sum(axis=0) / moments.count
        by_row = np.column_stack([truth.mean(axis=0), moments.bias, moments.spread, moments.width, coverage])
    return TableScore(
        coverage=measure_mean(covered, known),
        nonzero_coverage=measure_mean(covered, known & (np.abs(truth) > 1e-12)),
        headline_coverage=measure_mean(covered, known & headline),
        simultaneous_coverage=measure_mean(
            ~outside_band.reshape(paths).any(axis=2), banded.reshape(paths).any(axis=2)
        ),
        robust_coverage=measure_mean(in_set, ~np.isnan(low)),
        unbounded_share=measure_mean(np.isinf(low), ~np.isnan(low)),
        bias=mean_over_rows(lambda row: np.abs(row.bias)),
        bias_in_spreads=mean_over_rows(lambda row: np.abs(row.bias) / row.spread),
        headline_bias=mean_over_rows(lambda row: row.bias, headline),
        headline_bias_in_spreads=mean_over_rows(lambda row: row.bias / row.spread, headline),
        rmse=_rmse(np.where(known, error, np.nan)),
        lasso_rmse=_rmse(column["lasso"] - truth),
        ols_rmse=_rmse(column["ols"] - truth),
        width=measure_mean(width, known),
        width_ratio=mean_over_rows(lambda row: row.width / (2 * z * row.spread)),
        null_share=measure_mean(~known, np.ones_like(known)),
        rows=[RowScore(label, *map(_finite, row)) for label, row in zip(_labels(first), by_row, strict=True)],
    )


def measure_mean(
    values: Floats | Flags, counted: Flags, transform: Callable[[Floats], Floats] = np.asarray
) -> Measurement:
    """The mean of the counted values, after any `transform` of it. The first axis is replications."""
    within = tuple(range(1, counted.ndim))
    sums, counts = np.where(counted, values, 0.0).sum(axis=within), counted.sum(axis=within, dtype=float)
    return _jackknife(lambda total, count: transform(total / count), sums, counts)


def _rmse(errors: Floats) -> Measurement:
    return measure_mean(errors**2, np.isfinite(errors), np.sqrt)


@dataclass(frozen=True)
class _Moments:
    """Each row's sums over replications."""

    count: Floats
    error_sum: Floats
    square_sum: Floats
    width_sum: Floats

    @property
    def bias(self) -> Floats:
        return self.error_sum / self.count

    @property
    def spread(self) -> Floats:
        variance = (self.square_sum - self.error_sum * self.bias) / (self.count - 1)
        return np.where(self.count > 1, np.sqrt(variance), np.nan)

    @property
    def width(self) -> Floats:
        return self.width_sum / self.count


def _jackknife(statistic: Callable[..., Floats], *parts: Floats | Flags) -> Measurement:
    """A statistic of sums over replications. Its error leaves out whole replications, one at a time,
    because the rows within one are dependent."""
    totals = [part.sum(axis=0, dtype=float) for part in parts]
    count = len(parts[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        value = statistic(*totals)
        if count < 2:
            return Measurement(_finite(value), None)
        left_out = statistic(*(total - part for total, part in zip(totals, parts, strict=True)))
        return Measurement(_finite(value), _finite(np.sqrt((count - 1) * left_out.var())))


def _finite(value: float | Floats) -> float | None:
    return float(value) if np.isfinite(value) else None


def _labels(table: pl.DataFrame) -> list[str]:
    name = pl.col("term") if "term" in table.columns else pl.format("{}={}", "by", "group")
    if "since" in table.columns:
        name = pl.format("since={}", "since")
    if "horizon" in table.columns:
        name = pl.format("{}, {} at {}", name, "kind", "horizon")
    return table.select(pl.format("{}: {}", "treatment", name)).to_series().to_list()
