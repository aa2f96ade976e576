"""Follows the arms over time, and checks that they were alike, kept to the plan, and stayed in the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints, ratio, sum_by
from orthopanel._base.notices import Notice, name_some
from orthopanel.experiments.arms import Arms
from orthopanel.experiments.contrast import ArmContrast, PeriodEffects, members_of
from orthopanel.experiments.sales import UnitSales

Record = dict[str, Any]
# The chance that one of the comparisons of the arms warns, when the arms were drawn at random.
_FALSE_ALARMS = 0.01
# Prices that went less than this share of the planned way, or further than its inverse, did not follow it.
_LEAST_FOLLOWED = 0.8
# A cluster has dropped out if it is silent in more than this share of its test's periods.
_SILENT_SHARE = 0.25
# A cluster that sells less than this in a period may be silent by chance.
_BUSY = 10
_MOST_ARMS = 5
_COMPARED = {
    "sales_level": "sales",
    "price_level": "prices",
    "sales_trend": "the trend in sales",
    "price_trend": "the trend in prices",
}


@dataclass(frozen=True)
class Trace:
    """One measure in each cluster and period, as weighted sums and weights, so that it can be pooled."""

    totals: Floats
    weights: Floats

    def mean(self, periods: Flags) -> Floats:
        """For each cluster. `periods` is one row, or a row for each cluster."""
        return ratio((self.totals * periods).sum(axis=1), (self.weights * periods).sum(axis=1), np.nan)

    def pooled(self, arm: Ints) -> "Trace":
        return Trace(members_of(arm) @ self.totals, members_of(arm) @ self.weights)


@dataclass(frozen=True)
class Course:
    """How a test went. Arrays have a row for each cluster, and any columns are periods."""

    arms: Arms
    # Log prices and sales against the unit's own mean; and against that and its item's in the period.
    price: Trace
    sales: Trace
    relative_price: Trace
    relative_sales: Trace
    # The log price and the log sales before the test, against the other clusters'.
    price_level: Floats
    sales_level: Floats
    # The share of the cluster's units whose sales are not known; and whether it sold nothing, though busy.
    unknown: Floats
    is_silent: Flags

    def shift(self, path: Trace) -> Floats:
        """Each cluster's mean in its test less that before. Without a baseline, the mean itself."""
        return path.mean(self.arms.in_test) - (path.mean(self.arms.is_before) if self.arms.baseline else 0.0)

    def compare(self, values: Floats) -> float | None:
        """The p-value of the slope of one value for each cluster on the assigned change, within strata."""
        known = np.isfinite(values)
        stratum = self.arms.stratum[known]
        count = np.bincount(stratum)[stratum]
        step, values = (
            x - sum_by(stratum, x)[stratum] / count
            for x in (np.log1p(self.arms.change[known]), values[known])
        )
        if len(values) == 0 or np.ptp(values) < 1e-6:
            return None
        every, size = np.ones(len(step), dtype=bool), step**2
        contrast = ArmContrast(
            np.arange(len(step)), step * values, size, size, step, every, every, 1 / count[None]
        )
        return contrast.estimates(0.95, every)["p_value"][0]


def follow(sales: UnitSales, arms: Arms, cell: Ints, counts: Flags) -> Course:
    """Of the units that `counts` marks."""
    members, baseline = sparse.csr_array(members_of(arms.cluster) * counts[None, :]), arms.baseline
    effects, known = PeriodEffects([cell], baseline > 0), sales.is_known
    fitted, has_price = effects.fit(sales), np.isfinite(sales.log_price) & known
    priced, log_price = fitted.weight * has_price, np.nan_to_num(sales.log_price)
    usual_sales, usual_price = sales.part(None, None, sales.first + baseline if baseline else None).usual()
    has_usual = has_price & np.isfinite(usual_price)[:, None]

    def level(values: Floats) -> Floats:
        counted = np.isfinite(values) & counts
        means = ratio(sum_by(cell[counted], values[counted], cell.max() + 1), sum_by(cell, counted))
        gaps = values - means[cell]
        return ratio(members @ np.where(counted, gaps, 0.0), members @ counted, np.nan)

    on_sale = (usual_sales > 0)[:, None] * np.ones(known.shape[1])
    in_sales = members @ (sales.sold / sales.least_sale[:, None])
    return Course(
        arms=arms,
        price=Trace(
            members @ np.where(has_usual, log_price - usual_price[:, None], 0.0), members @ has_usual
        ),
        sales=Trace(
            members @ (sales.sold - usual_sales[:, None] * known), members @ (usual_sales[:, None] * known)
        ),
        relative_price=Trace(members @ (priced * effects.removed_from(log_price, priced)), members @ priced),
        relative_sales=Trace(members @ fitted.score, members @ fitted.weight),
        price_level=level(usual_price),
        sales_level=level(np.log(np.where(usual_sales > 0, usual_sales, np.nan))),
        unknown=ratio(members @ (on_sale * ~known), members @ on_sale, np.nan),
        is_silent=(in_sales == 0) & (members @ (usual_sales / sales.least_sale) > _BUSY)[:, None],
    )


def describe_arms(course: Course) -> list[Record]:
    """Each arm's change, and its paths as shares of its own baseline. Many steps go by their sign."""
    steps, arm = np.unique(course.arms.change, return_inverse=True)
    if len(steps) > _MOST_ARMS:
        arm = np.unique(np.sign(course.arms.change), return_inverse=True)[1]
    change = (sum_by(arm, course.arms.change) / np.bincount(arm)).round(10)
    columns: dict[str, Any] = {"change": change, "assigned": np.bincount(arm)}
    for name in ("price", "sales", "relative_price", "relative_sales"):
        path = getattr(course, name)
        if name.startswith("relative"):
            shift, weight = course.shift(path), (path.weights * course.arms.in_test).sum(axis=1)
            weight = weight * np.isfinite(shift)
            shift = ratio(sum_by(arm, np.nan_to_num(shift) * weight), sum_by(arm, weight), np.nan)
            # Against the controls, or else against the mean of the arms.
            against = shift[change == 0].sum()
            columns[f"{name.removeprefix('relative_')}_change"] = np.expm1(shift - against)
        pooled = path.pooled(arm)
        before = pooled.mean(course.arms.is_before)[:, None] if course.arms.baseline else 0.0
        columns[name] = ratio(pooled.totals, pooled.weights, np.nan) - before
    return pl.DataFrame(columns, nan_to_null=True).to_dicts()


def check_prices(course: Course, overall: Record) -> tuple[Record, list[Notice]]:
    share, error, step = overall["compliance"], overall["compliance_error"], np.log1p(course.arms.change)
    shift = course.shift(course.relative_price)
    astray: list[str] = []
    if course.arms.baseline and np.isfinite(shift).any():
        # Stores that kept to the plan agree on one value of this, whatever the others did.
        miss = shift - step
        miss = np.abs(miss - np.nanmedian(miss[step == 0] if np.isfinite(miss[step == 0]).any() else miss))
        astray = [
            course.arms.names[each] for each in np.flatnonzero(miss > np.abs(step[step != 0]).min() / 2)
        ]
    record = {"compliance": share, "std_error": error, "not_followed": astray}
    if overall["estimate"] is None:
        message = (
            f"The prices did not clearly follow the plan: they moved {share:z.0%} as far. So the test gives "
            "no elasticity. Check the plan's times and arms, and that the price is the one that was charged."
        )
        return record, [Notice("prices_not_moved", message)]
    if _LEAST_FOLLOWED <= share <= 1 / _LEAST_FOLLOWED or abs(share - 1) <= 2 * error:
        return record, []
    which = f" They missed it in {course.arms.by} {name_some(astray)}." if astray else ""
    message = (
        f"The prices moved {share:.0%} as far as planned.{which} The elasticity allows for that, and "
        "describes the prices that did move."
    )
    return record, [Notice("plan_not_followed", message)]


def check_balance(course: Course) -> tuple[Record, list[Notice]]:
    """The p-values of differences between the arms before the test."""
    if not course.arms.baseline:
        message = (
            "No period precedes the test, so the arms cannot be compared beforehand, and its error is larger."
        )
        return dict.fromkeys(_COMPARED), [Notice("no_baseline", message)]
    is_early = np.arange(len(course.arms.is_before)) < course.arms.baseline // 2
    sales, price = (
        path.mean(course.arms.is_before & ~is_early) - path.mean(is_early)
        for path in (course.relative_sales, course.relative_price)
    )
    compared = (course.sales_level, course.price_level, sales, price)
    record = dict(zip(_COMPARED, map(course.compare, compared), strict=True))
    limit = _FALSE_ALARMS / len(record)
    if not (unlike := [_COMPARED[name] for name, p in record.items() if p is not None and p < limit]):
        return record, []
    message = (
        f"Before the test, the arms differed in {' and in '.join(unlike)} by more than chance would give. If "
        "they were not drawn at random, or the test began before its start, the elasticity may be wrong. A "
        "steady difference in level is allowed for, but a trend is not."
    )
    return record, [Notice("arms_differ", message)]


def check_dropouts(course: Course) -> tuple[Record, list[Notice]]:
    arms, warnings = course.arms, []
    silent = (course.is_silent | (course.unknown == 1)) & arms.in_test
    share = ratio(silent.sum(axis=1), arms.in_test.sum(axis=1))
    gone = [*(arms.names[each] for each in np.flatnonzero(share > _SILENT_SHARE)), *arms.dormant]
    missing = Trace(np.nan_to_num(course.unknown), np.isfinite(course.unknown).astype(float))
    p_value = course.compare(course.shift(missing))
    if arms.unknown:
        message = (
            f"{len(arms.unknown):,} of the plan's values of '{arms.by}' are not in the data, and are left "
            f"out: {name_some(arms.unknown)}. Check their spelling."
        )
        warnings.append(Notice("plan_values_unknown", message))
    if gone:
        message = (
            f"{len(gone):,} values of '{arms.by}' dropped out for over a quarter of the test: "
            f"{name_some(gone)}. That biases the elasticity only if the change in price was the cause."
        )
        warnings.append(Notice("dropped_out", message))
    if p_value is not None and p_value < _FALSE_ALARMS:
        message = (
            "During the test, rows are missing more often in some arms, so the elasticity may be biased. If "
            "they stand for no sales, write them into the data as zeros."
        )
        warnings.append(Notice("rows_missing_by_arm", message))
    return {"dropped_out": gone, "not_in_data": arms.unknown, "p_value": p_value}, warnings
