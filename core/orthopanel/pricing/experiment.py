"""Corrects a run's elasticities by a price test that `experiment read` has measured.

The test is T = Σ weight · (an item's log change in units), and the run's forecast of it is F + C: the own
prices' part and the rivals'. Every own elasticity ε is scaled by (T − C) / F. What the test finds for an item
beyond that, its miss d, is then added as far as it is more than noise (Fay and Herriot):

    corrected = ε · (T − C) / F + B · d,     B = v / (v + the variance of d's noise)

v is the variance of the item's truth around its scaled elasticity: the run's own, and what the misses show.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pydantic import BaseModel, ValidationError
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints, ratio
from orthopanel._base.notices import Notice, name_some
from orthopanel.data.columns.groupings import find_keys, number_rows
from orthopanel.effects.bootstrap import critical_value
from orthopanel.errors import ConfigError, DataError
from orthopanel.pricing.elasticities import Demand, Elasticities, find_demand
from orthopanel.pricing.roles import PriceRoles
from orthopanel.pricing.sales import MeanOfOthers, Rivals
from orthopanel.results import Results

# A forecast that is fewer errors below zero cannot be divided by, so the elasticities are shifted instead.
_LEAST_ERRORS = 3.0
# Fewer items say too little about how far the truth lies from the scaled elasticities.
_FEWEST_MISSES = 4


class Measured(BaseModel):
    estimate: float | None = None
    std_error: float | None = None
    low: float | None = None
    high: float | None = None


class ItemInTest(Measured):
    # The values of `Reading.item_columns`, as text.
    key: list[str | None] = []
    # Whether the test speaks for it.
    tested: bool = True
    # The estimate is Σ weight · (log change in units) when log prices change by `step`.
    weight: float = 1.0
    step: float = 1.0
    # The standard error of its estimate less the overall one.
    deviation_error: float | None = None


class Reading(BaseModel):
    """What a correction needs of `experiment read`'s JSON. With `elasticity` alone, all rows were tested."""

    elasticity: Measured
    level: float = 0.95
    item_columns: list[str] = []
    items: list[ItemInTest] = [ItemInTest()]
    place_columns: list[str] = []
    places: list[list[str | None]] = [[]]
    warnings: list[dict[str, str]] = []


def load_reading(given: Mapping[str, Any] | str | PathLike[str]) -> Reading:
    name = "experiment" if isinstance(given, Mapping) else f"--experiment {given}"
    remedy = "Give the JSON file that orthopanel experiment read wrote."
    try:
        reading = Reading.model_validate(
            given if isinstance(given, Mapping) else json.loads(Path(given).read_bytes())
        )
    except OSError as error:
        raise ConfigError(f"{name}: {error.strerror}. {remedy}") from None
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "its content"
        raise ConfigError(f"{name}: {place}: {first['msg']}. {remedy}") from None
    except ValueError:
        raise ConfigError(f"{name} is not JSON. {remedy}") from None
    estimate, std_error = reading.elasticity.estimate, reading.elasticity.std_error
    if estimate is None or std_error is None or not (math.isfinite(estimate) and 0 <= std_error < math.inf):
        raise DataError(
            f"{name}: the test has no elasticity with a standard error, so it can correct nothing. The "
            "warnings of experiment read say why."
        )
    return reading


@dataclass(frozen=True)
class ModelForecast:
    """What a run expects of a test. Arrays without a comment have an entry for each of the test's items."""

    # The run's elasticities of the rows that stand for the test, and each row's share in F.
    model: Elasticities
    shares: Floats
    # F and C, and their standard errors.
    own: float
    own_error: float
    cross: float
    cross_error: float
    item_own: Floats
    item_cross: Floats
    # Of the run's elasticity for the item.
    item_variance: Floats


def forecast_test(reading: Reading, results: Results, roles: PriceRoles, rows: pl.DataFrame) -> ModelForecast:
    """`rows` are the run's units, with the columns that the elasticity depends on."""
    demand = find_demand(results, roles.own, roles.cross, rows)
    model, count = demand.own, len(reading.items)
    elasticity = model.rows.estimate
    item = find_keys(rows, reading.item_columns, [each.key for each in reading.items])
    step = np.array([*(each.step for each in reading.items), 0.0])[item]
    known = (item >= 0) & np.isfinite(elasticity)
    if (in_test := known & (find_keys(rows, reading.place_columns, reading.places) >= 0)).any():
        known = in_test
    members = np.bincount(item[known], minlength=count).astype(float)
    weight = known * np.append(ratio(np.array([each.weight for each in reading.items]), members), 0.0)[item]
    if not weight @ step > 0:
        raise DataError(
            "The run has an elasticity for none of the items that the test moved, by the columns "
            f"{name_some(reading.item_columns)}. Use the test with a run of the same items and data.unit."
        )
    weight /= weight @ step
    normal = _normal(results.summary["level"])
    of_rivals = margins = np.zeros(rows.height)
    rivals: Rivals | None = demand.pairs
    if demand.cross:
        rivals = MeanOfOthers(demand.cross.rows, number_rows(rows, roles.market))
    if rivals:
        of_rivals, margins = rivals.on_units(step), rivals.margin_on_units(step)

    def by_item(values: Floats) -> Floats:
        return ratio(np.bincount(item[known], values[known], count).astype(float), members, np.nan)

    shares = weight * step
    on_parameters, rest, _ = model.errors_of_sum(shares)
    return ModelForecast(
        model=model,
        shares=shares,
        own=float(shares[known] @ elasticity[known]),
        own_error=math.sqrt(max(demand.covariance.variances(on_parameters)[0] + rest, 0.0)),
        cross=float(weight @ of_rivals),
        cross_error=abs(float(weight[known] @ margins[known])) / normal,
        item_own=by_item(elasticity),
        item_cross=by_item(ratio(of_rivals, step)),
        item_variance=by_item(_variances(model, normal)),
    )


@dataclass(frozen=True, kw_only=True)
class CorrectedElasticities(Elasticities):
    """Each row is an entry. Its error is the test's, plus what the test leaves of the run's."""

    model: Elasticities
    forecast: ModelForecast
    # For each row: how far it moves with the test's estimate, and with its own elasticity in the run.
    by_test: Floats
    by_model: Floats
    # For each row: the standard deviation that is left. Rows with one number in `items` share it.
    remainder: Floats
    test_error: float

    @property
    def unshrunk_error(self) -> Floats:
        return self.by_test * self.test_error

    def hidden_variance(self, steps: Floats, of_rows: Floats) -> Floats:
        return np.nan_to_num(self.error**2 - self.unshrunk_error**2) * steps**2

    def errors_of_sum(self, amounts: Floats) -> tuple[sparse.csr_array, float, float]:
        assert self.items is not None
        kept = amounts * self.by_model
        weights, rest, _ = self.model.errors_of_sum(kept)
        # An error that all of the run's elasticities share is in the forecast too, and cancels.
        shared, _, _ = self.forecast.model.errors_of_sum(self.forecast.shares * (kept @ self.by_test))
        of_items = np.bincount(self.items, amounts * self.remainder)
        rest += float(of_items @ of_items + (amounts @ self.unshrunk_error) ** 2)
        return weights - shared, rest, float(self.critical[0])


@dataclass(frozen=True)
class Correction:
    demand: Demand
    # For each row: whether the test moved its item, among stores that include its own.
    tested: Flags
    # `basis.experiment`, as in the summary.
    record: dict[str, Any]
    notes: list[Notice]
    warnings: list[Notice]


def correct_demand(
    given: Mapping[str, Any] | str | PathLike[str],
    demand: Demand,
    results: Results,
    roles: PriceRoles,
    rows: pl.DataFrame,
) -> Correction:
    """`demand` is for `rows`, which hold the modifiers and, where they are known, the unit's columns."""
    reading, history, model = load_reading(given), results.item("price_history"), demand.own
    test, level = reading.elasticity, results.summary["level"]
    assert test.estimate is not None and test.std_error is not None
    forecast = forecast_test(reading, results, roles, history.latest if history else rows)
    own, normal = test.estimate - forecast.cross, _normal(level)
    is_scaled = own < 0 and forecast.own < -_LEAST_ERRORS * forecast.own_error
    factor = own / forecast.own if is_scaled else 1.0
    test_error = math.hypot(test.std_error, forecast.cross_error)

    def adjusted(values: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
        """How far each moves with the test; its new value; and its variance, less the part in common."""
        lever = np.nan_to_num(values / forecast.own) if is_scaled else np.ones(len(values))
        apart = factor**2 * np.maximum(variances - (lever * forecast.own_error) ** 2, 0.0)
        return lever, values + lever * (own - forecast.own), apart

    _, expected, apart = adjusted(forecast.item_own, forecast.item_variance)
    measured, error = np.array([(each.estimate, each.deviation_error) for each in reading.items], float).T
    miss = measured - forecast.item_cross - expected
    spread = _spread_of_misses(miss, error**2 + apart)
    trust = np.nan_to_num(ratio(apart + spread**2, apart + spread**2 + error**2)) * np.isfinite(miss)

    item = find_keys(rows, reading.item_columns, [each.key for each in reading.items])
    trust, miss, error = (np.append(np.nan_to_num(each), 0.0)[item] for each in (trust, miss, error))
    lever, estimate, apart = adjusted(model.rows.estimate, _variances(model, normal))
    estimate += trust * miss
    remainder = np.hypot((1 - trust) * spread, trust * error)
    row_error = np.sqrt((lever * test_error) ** 2 + (1 - trust) ** 2 * apart + remainder**2)
    critical = np.full(rows.height, normal * _widening(test, reading.level))
    tested = np.array([*(each.tested for each in reading.items), False])[item]
    if all(name in rows for name in reading.place_columns):
        tested &= find_keys(rows, reading.place_columns, reading.places) >= 0
    corrected = CorrectedElasticities(
        estimate=estimate,
        low=estimate - critical * row_error,
        high=estimate + critical * row_error,
        error=row_error,
        critical=critical,
        weights=sparse.csr_array((rows.height, model.weights.shape[1])),
        entry=np.arange(rows.height),
        flag=model.flag,
        levels=model.levels,
        unit_spread=factor * model.unit_spread,
        items=np.where(item >= 0, item, len(reading.items) + _item_numbers(rows, reading.item_columns)),
        model=model,
        forecast=forecast,
        by_test=lever,
        by_model=factor * (1 - trust),
        remainder=remainder,
        test_error=test_error,
    )
    record = {
        "elasticity": test.model_dump(),
        "forecast": forecast.own + forecast.cross,
        "cross_part": forecast.cross if roles.has_rivals else None,
        "factor": factor if is_scaled else None,
        "factor_std_error": test_error / -forecast.own if is_scaled else None,
        "shift": None if is_scaled else own - forecast.own,
        "item_spread": spread,
        "rows_tested": int(tested.sum()),
    }
    notes, warnings = _explain(record, reading, rows.height)
    return Correction(replace(demand, own=corrected), tested, record, notes, warnings)


def _normal(level: float) -> float:
    return float(critical_value(1 - level, np.array(np.inf)))


def _variances(model: Elasticities, normal: float) -> Floats:
    """Of each row's elasticity, as its interval implies."""
    return model.of_rows((model.high - model.low) / 2 / normal) ** 2


def _widening(test: Measured, level: float) -> float:
    """How much wider than a normal one the test's interval is, for its few stores or weak change in price."""
    if test.low is None or test.high is None or not test.std_error:
        return 1.0
    return max((test.high - test.low) / 2 / test.std_error / _normal(level), 1.0)


def _item_numbers(rows: pl.DataFrame, columns: list[str]) -> Ints:
    if not columns or any(name not in rows for name in columns):
        return np.arange(rows.height)
    return number_rows(rows, columns)


def _spread_of_misses(miss: Floats, variance: Floats) -> float:
    """The standard deviation that the misses have beyond their `variance` (DerSimonian and Laird)."""
    known = np.isfinite(miss + variance) & (variance > 0)
    if known.sum() < _FEWEST_MISSES:
        return 0.0
    weight, miss = 1 / variance[known], miss[known]
    excess = weight @ (miss - np.average(miss, weights=weight)) ** 2 - (len(miss) - 1)
    return math.sqrt(max(excess, 0.0) / (weight.sum() - weight @ weight / weight.sum()))


def _explain(record: dict[str, Any], reading: Reading, rows: int) -> tuple[list[Notice], list[Notice]]:
    test, factor, tested = reading.elasticity, record["factor"], record["rows_tested"]
    message = (
        f"The test found {test.estimate:.2f} (standard error {test.std_error:.2f}), where the run forecast "
        f"{record['forecast']:.2f}. "
    )
    if factor is None:
        message += (
            f"They are not both clearly negative, so own elasticities are moved by {record['shift']:+.2f}."
        )
    else:
        message += f"So own elasticities are scaled by {factor:.2f} ({record['factor_std_error']:.2f})."
    if record["cross_part"] is None:
        message += " The run has no cross-price effects, so they describe moving the tested items together."
    else:
        message += f" The rivals' prices account for {record['cross_part']:+.2f}, which is left as it is."
    notes = [Notice("experiment_applied", f"{message} The test speaks for {tested:,} of {rows:,} rows.")]
    warnings = []
    if tested < rows:
        message = (
            f"{rows - tested:,} of {rows:,} rows are of items or stores that the test did not cover: see the "
            "column tested. They are corrected too, which assumes that the run errs alike for them."
        )
        warnings.append(Notice("rows_not_tested", message))
    if codes := list(dict.fromkeys(each.get("code", "") for each in reading.warnings)):
        message = f"The test has warnings, which its page explains: {', '.join(codes)}."
        warnings.append(Notice("experiment_warnings", message))
    return notes, warnings
