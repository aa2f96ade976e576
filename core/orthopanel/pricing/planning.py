"""Evaluates a plan, or recommends one, for a table of today's prices."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.apply.new_rows import beside_input
from orthopanel.config.inputs import REGULAR_PRICE
from orthopanel.config.loading import load_price_rules, parse_config
from orthopanel.config.log_scales import find_logs, own_price
from orthopanel.config.models import Data
from orthopanel.config.price_rules import PriceRules, as_share
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import frame_source, match_column
from orthopanel.errors import ConfigError
from orthopanel.pricing.basis import (
    TwoEstimates,
    describe_basis,
    disagreement_warnings,
    find_two_estimates,
    promotion_warnings,
    run_warnings,
)
from orthopanel.pricing.elasticities import Demand, Elasticities, find_demand
from orthopanel.pricing.limits import find_limits, scale_warnings, seen_prices
from orthopanel.pricing.price_list import PriceColumns, PriceList, read_price_list
from orthopanel.pricing.roles import PriceRoles, find_roles
from orthopanel.pricing.run_units import USUAL_UNITS, RunUnits
from orthopanel.pricing.sales import MEASURES, Sales, Slope
from orthopanel.pricing.search import PriceSearch, Recommendation
from orthopanel.pricing.table import price_table, table_warnings
from orthopanel.pricing.today import Today, find_today, promotion_columns
from orthopanel.pricing.totals import optimism_of_choosing, total_change
from orthopanel.results import Prices, Results
from orthopanel.version import __version__

ACTIONS = ("raise", "cut", "hold", "test")
_OWN_LIST = "the run's own list, to which data.keep adds columns"


@dataclass(frozen=True)
class Request:
    columns: PriceColumns
    # At most one of `columns.new_price`, `change` and `rules` is set.
    change: float | str | None = None
    rules: Any = None
    where: str | None = None
    assume_logs: bool = False


def make_prices(results: Results, source: RowSource | None, request: Request) -> Prices:
    """Prices the rows of `source`, or without one the run's own units."""
    (change, rules), data = _settle(request), parse_config(results.config).data
    roles = find_roles(results.config, request.columns.price, request.assume_logs)
    history = results.item("price_history")
    # A run with several prices keeps the history of its first.
    run = RunUnits(history, data) if history and roles.own == own_price(results.config) else None
    listed, columns = _read(results, source, run, roles, request, rules)
    demand = find_demand(results, roles.own, roles.cross, listed.made, _items(results, listed, run))
    today = find_today(
        listed, columns, run, results, demand.own.of_rows(demand.own.estimate), roles.is_regular
    )
    two = find_two_estimates(results, roles.own, run)
    sales = _sales(listed, today, columns, demand, roles, two)
    of_items = run.item_ranges(listed) if run else None
    seen = seen_prices(results, roles.own, demand.own.levels, of_items)
    notes = [
        *listed.notes,
        *roles.notes,
        *today.notes,
        *(run.new_item_notes(of_items[0]) if run and of_items else ()),
    ]
    chosen, optimism = None, dict.fromkeys(MEASURES, 0.0)
    if rules:
        zone = (
            listed.codes(rules.same_price, "same_price") if rules.same_price else np.arange(len(sales.price))
        )
        search = PriceSearch(find_limits(rules, sales, seen, zone, listed), rules, sales.market)
        chosen = search.recommend(sales)
        prices = chosen.prices
        optimism = optimism_of_choosing(sales, demand, partial(search.adjust, start=prices))
    elif columns.new_price:
        prices = listed.amounts(columns.new_price, "--new-price", may_be_zero=False)
    else:
        prices = sales.price * (1 + change)
    table = price_table(sales, demand, prices, chosen, seen, today.is_promoted)
    # A list's own columns of these names hold what the result's do.
    replaced = [each.name for each in today.columns if source is None or each.name == REGULAR_PRICE]
    replaced += ["new_price"] if columns.new_price == "new_price" else []
    frame, renamed = beside_input(
        listed.rows.drop(replaced, strict=False), [pl.DataFrame([*today.columns, *table])]
    )
    warnings = [
        *listed.warnings,
        *run_warnings(results, demand, seen is not None, rules),
        *promotion_warnings(roles, run),
        *disagreement_warnings(two, rules),
        *scale_warnings(sales.price, seen),
        *table_warnings(table),
        *_search_warnings(chosen),
        *renamed,
    ]
    summary = {
        "orthopanel": __version__,
        "rows": frame.height,
        "level": results.summary["level"],
        **{f"{each}_change": total_change(sales, demand, prices, each, optimism[each]) for each in MEASURES},
        "today": {each: _sum(sales.worth(each, sales.price)) for each in MEASURES},
        "optimism": optimism if rules else None,
        "actions": {action: int((table["action"] == action).sum()) for action in ACTIONS},
        "limited_by": dict(
            table["limited_by"]
            .drop_nulls()
            .value_counts()
            .sort("count", "limited_by", descending=True)
            .iter_rows()
        ),
        "basis": describe_basis(results, demand, roles, two),
        "rules": rules and rules.model_dump(mode="json"),
        "notes": [each.record() for each in notes],
        "warnings": [each.record() for each in warnings],
    }
    return Prices(frame, summary, pl.Series("price", sales.price), listed.labels())


def _settle(request: Request) -> tuple[float, PriceRules | None]:
    """The change to every price, and the rules. Only a recommendation has rules."""
    columns = request.columns
    if sum(each is not None for each in (columns.new_price, request.change, request.rules)) > 1:
        raise ConfigError(
            "Give one of --new-price, --change and --rules. The first two evaluate a plan as it is."
        )
    if request.change is not None:
        return _share(request.change), None
    if columns.new_price is not None:
        return 0.0, None
    rules = load_price_rules(request.rules)
    if columns.cost is None and (rules.objective == "profit" or rules.min_margin is not None):
        key = "objective: profit" if rules.objective == "profit" else "min_margin"
        raise ConfigError(
            f"The rule {key} needs --cost. Without costs, the rules can only have objective: revenue."
        )
    return 0.0, rules


def _share(change: float | str) -> float:
    in_percent = as_share(change) is not change
    try:
        share = float(as_share(change))
    except (TypeError, ValueError):
        share = np.nan
    # A bare 10 would be 1,000%.
    if not -1 < share < (np.inf if in_percent else 1):
        raise ConfigError(f"--change {change}: expected a percentage above -100%, such as -10% or 5%.")
    return share


def _read(
    results: Results,
    source: RowSource | None,
    run: RunUnits | None,
    roles: PriceRoles,
    request: Request,
    rules: PriceRules | None,
) -> tuple[PriceList, PriceColumns]:
    """The rows to price, and which of their columns hold the price, the units and the cost."""
    columns, data = request.columns, parse_config(results.config).data
    modifiers = results.item("effect_model").modifiers
    if run is None and not (source and columns.price and columns.units):
        raise ConfigError(
            "This run holds no prices of its own. Only a run of this release does, if it has a time column "
            "and data.derive takes the logarithm of a column named as a price. Give DATA with --price "
            "and --units."
        )
    optional = [*data.unit, REGULAR_PRICE, *promotion_columns(data.promotions)] if run else []

    def read(source: RowSource, data: Data, columns: PriceColumns) -> PriceList:
        numbers = [name for name in vars(columns).values() if name]
        labels = [*modifiers.starts, *roles.market, *(rules.same_price if rules else ())]
        return read_price_list(source, data, numbers, labels, modifiers.continuous, optional, request.where)

    if source is not None:
        return read(source, data, columns), columns
    assert run is not None
    (rows, notes), logs = run.price_list(), find_logs(results.config, roles.own)
    assert logs is not None
    prices = [REGULAR_PRICE, logs.treatment, *promotion_columns(data.promotions)[:2]]
    columns = replace(
        columns,
        price=None if match_column(columns.price or "", prices) else columns.price,
        units=None if match_column(columns.units or "", [USUAL_UNITS, logs.outcome]) else columns.units,
    )
    # The list's columns are derived already, and its rows are of no one period.
    derive = {name: text for name, text in data.derive.items() if name not in rows}
    listed = read(frame_source(rows, name=_OWN_LIST), data.model_copy(update={"derive": derive}), columns)
    warnings = [each for each in listed.warnings if each.code != "several_periods"]
    return replace(listed, notes=[*notes, *listed.notes], warnings=warnings), columns


def _items(results: Results, listed: PriceList, run: RunUnits | None) -> Ints | None:
    """The rows' items as numbers, if a group holds several items and the list names them."""
    item = run and run.history.item
    if not item or item in results.summary["groups"] or item not in listed.made:
        return None
    return listed.made.get_column(item).to_physical().rank("dense").fill_null(0).to_numpy().astype(np.int64)


def _sales(
    listed: PriceList,
    today: Today,
    columns: PriceColumns,
    demand: Demand,
    roles: PriceRoles,
    two: TwoEstimates | None,
) -> Sales:
    def slope(found: Elasticities | None) -> Slope:
        if found is None:
            return Slope(*np.zeros((3, len(today.price))))
        return Slope(found.of_rows(found.estimate), found.of_rows(found.low), found.of_rows(found.high))

    return Sales(
        price=today.price,
        units=today.units,
        cost=listed.amounts(columns.cost, "--cost", may_be_zero=True) if columns.cost else None,
        own=slope(demand.own),
        cross=slope(demand.cross),
        market=listed.codes(roles.market, "The cross-price effect"),
        has_cross=demand.cross is not None,
        correlation=demand.correlations(),
        other_estimate=two.shift if two else 0.0,
    )


def _sum(values: Floats) -> float | None:
    return None if np.isnan(values).any() else float(values.sum())


def _search_warnings(chosen: Recommendation | None) -> list[Notice]:
    message = (
        "Some prices still moved each other when the search stopped. All keep the rules' bounds, but a "
        "slightly better plan may exist, and a move may have stopped being certain."
    )
    return [Notice("not_converged", message)] if chosen and not chosen.has_settled else []
