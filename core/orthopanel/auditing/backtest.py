"""The backtest: fit on the earlier periods, and set the later price changes beside their forecasts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.auditing.forecast_slope import ForecastSlope, fit_slope
from orthopanel.auditing.later_rows import LaterRows, read_later_rows
from orthopanel.auditing.price_changes import Comparisons, all_changes, promotions, regular_changes
from orthopanel.auditing.refitting import Record, SharedInputs, fitted
from orthopanel.auditing.shifting import changed_panel
from orthopanel.config.inputs import LOG_DISCOUNT
from orthopanel.config.log_scales import is_split
from orthopanel.config.models import Config
from orthopanel.data.columns.keys import PERIOD
from orthopanel.effects.bootstrap import critical_value, two_sided_p
from orthopanel.errors import DataError, OrthopanelError
from orthopanel.pipeline.in_memory import results_of
from orthopanel.pipeline.opening import scratch_workspace
from orthopanel.pricing.elasticities import Demand, find_demand
from orthopanel.progress import Progress
from orthopanel.report.wording import PRICE_CHANGES
from orthopanel.results import Results
from orthopanel.runtime.threads import Threads

CAUTION = (
    "The backtest shows stability, not cause. Advertising that came with price changes in both the earlier "
    "and the later periods is in the forecast and in the sales alike. Only a price test shows cause."
)
FINDERS: dict[str, Callable[[LaterRows, int], Comparisons]] = {
    "regular": regular_changes,
    "promotion": promotions,
    "all": all_changes,
}
# Of the rows. The fit needs more than the test, since it has an elasticity to find for each group.
_EARLIER_SHARE = 2 / 3
_FEWEST_PERIODS = 12
# Up to three slopes are tested, so a warning asks for more than two errors; and for a miss that matters.
_WARNING_P, _NOTICEABLE_MISS = 0.01, 0.10
_NUMBERS = ("slope", "std_error", "low", "high", "forecast_elasticity", "actual_elasticity")


@dataclass(frozen=True)
class Forecasts:
    """The later rows, and the fits on the earlier ones. The two fits are one, unless there are horizons."""

    later: LaterRows
    lasting: Results
    same_period: Results
    # The treatment that sets prices.
    price: str
    first_later: int

    def demand(self, kind: str) -> Demand:
        """What `price` would use. Only a regular change lasts, so the others take same-period effects."""
        config = self.lasting.config
        treatment = LOG_DISCOUNT if kind == "promotion" and is_split(config) else self.price
        if treatment not in config["model"]["treatment"]:
            raise DataError(f"The model has no elasticity for a discount: '{treatment}' is no treatment.")
        results = self.lasting if kind == "regular" else self.same_period
        return find_demand(results, treatment, None, self.later.modifiers)


def backtest(shared: SharedInputs, config: Config, threads: Threads) -> tuple[Record, list[Notice]]:
    """The audit's `backtest`, and its warnings. What cannot be tested has null values and a `reason`."""
    panel, has_split = shared.panel, is_split(config.model_dump())
    kinds = [kind for kind in FINDERS if kind != "all" or not has_split]
    record: Record = dict.fromkeys(("fitted_until", "tested_from", "category", "sampled_share", "reason"))
    record["caution"] = CAUTION
    try:
        forecasts = fit_earlier(shared, config, threads)
    except OrthopanelError as error:
        return record | {"reason": str(error)} | {kind: _untested(str(error)) for kind in kinds}, []
    later, history, warnings = forecasts.later, panel.price_history, []
    assert history and panel.timeline
    until, since = panel.timeline.labels[forecasts.first_later - 1 : forecasts.first_later + 1]
    record |= {"fitted_until": until, "tested_from": since}
    record |= {"category": later.category_name, "sampled_share": later.share}
    for kind in kinds:
        try:
            if kind != "all" and not (has_split or history.counts.show_promotions):
                raise DataError("The prices show no promotions, so changes are not told apart.")
            found = FINDERS[kind](later, history.longest)
            slope = fit_slope(later, found, forecasts.demand(kind), panel.roles.has_log_link)
        except OrthopanelError as error:
            record[kind] = _untested(str(error))
        else:
            record[kind] = _tested(slope, config.inference.level)
            warnings += _warnings(kind, slope, config, history.item)
    return record, warnings


def fit_earlier(shared: SharedInputs, config: Config, threads: Threads) -> Forecasts:
    """Raises `DataError` if there is nothing to forecast, or the earlier periods cannot be fitted."""
    panel, sales, silent = shared.panel, shared.plan.sales, Progress()
    if sales is None or panel.price_history is None:
        raise DataError(
            "It needs a time column, and a price elasticity: a quantity and a price whose logarithms the "
            "config takes."
        )
    if (periods := np.count_nonzero(panel.period_rows)) < _FEWEST_PERIODS:
        raise DataError(f"It needs {_FEWEST_PERIODS} usable periods, and the panel has {periods}.")
    first_later = int(np.searchsorted(np.cumsum(panel.period_rows), _EARLIER_SHARE * panel.rows)) + 1
    if not panel.period_rows[first_later:].any():
        raise DataError("Over a third of the rows are in the last period, so no later period is left.")
    without_horizons = config.model_copy(update={"model": config.model.model_copy(update={"horizons": 0})})
    fits = []
    with scratch_workspace(shared.budget, threads, silent, shared.folder) as workspace:
        is_earlier = pl.col(PERIOD) < first_later
        earlier = changed_panel(
            panel, lambda rows: rows.filter(is_earlier), workspace.store, "earlier periods"
        )
        assert earlier is not None
        for each in [config, without_horizons] if config.model.horizons else [config]:
            try:
                with fitted(shared, earlier, each, threads, silent) as stages:
                    fits.append(results_of(stages))
            except OrthopanelError as error:
                raise DataError(f"The earlier periods could not be fitted. {error}") from None
    later = read_later_rows(panel, shared.plan, first_later, shared.budget.limit)
    if not later.is_later.any():
        raise DataError("The sampled items have no rows in the later periods.")
    return Forecasts(later, fits[0], fits[-1], sales.log_price, first_later)


def _untested(reason: str) -> Record:
    return dict.fromkeys(_NUMBERS) | {"changes": None, "bins": [], "reason": reason}


def _tested(found: ForecastSlope, level: float) -> Record:
    half = float(critical_value(1 - level, np.array(found.degrees_of_freedom))) * found.std_error
    numbers = vars(found) | {"low": found.slope - half, "high": found.slope + half}
    return {name: numbers[name] for name in (*_NUMBERS, "changes", "bins")} | {"reason": None}


def _warnings(kind: str, found: ForecastSlope, config: Config, item: str | None) -> list[Notice]:
    miss = abs(found.slope - 1)
    statistic = np.array(miss / max(found.std_error, 1e-12))
    if miss < _NOTICEABLE_MISS or two_sided_p(statistic, np.array(found.degrees_of_freedom)) > _WARNING_P:
        return []
    message = (
        f"In the backtest, {PRICE_CHANGES[kind].lower()} moved sales by {found.slope:.2f} times the forecast "
        f"(standard error {found.std_error:.2f}). {_advice(kind, found, config, item)}"
    )
    return [Notice("backtest_missed", message)]


def _advice(kind: str, found: ForecastSlope, config: Config, item: str | None) -> str:
    if config.model.instruments:
        return "That is expected if the instruments remove a bias, since the backtest does not use them."
    miss_of_average = abs(found.actual_elasticity - found.forecast_elasticity)
    if miss_of_average < (1 - found.slope) * abs(found.forecast_elasticity) / 2:
        return (
            "The average elasticity holds better than the differences between groups. Use fewer groups, or "
            "put them under a model.hierarchy."
        )
    if kind != "all" and not is_split(config.model_dump()):
        return (
            "One elasticity serves both regular prices and promotions here. Set data.promotions, with the "
            "treatments log_regular_price and log_discount."
        )
    if found.slope > 1 and item in config.model.time_effect_columns:
        return (
            "The model compares stores, while the backtest also counts chain-wide changes, with any "
            "advertising that came with them. A change without that advertising may still act as forecast."
        )
    if kind == "promotion":
        return (
            "Promotions may come with advertising that the model does not see. Add what is recorded to "
            "data.promotions.flags, and do not plan promotions with this elasticity."
        )
    return (
        f"Expect a price list to move sales by {'less' if found.slope < 1 else 'more'} than it says. Compare "
        "the estimates under other time effects, move prices in small steps, and test them in some stores."
    )
