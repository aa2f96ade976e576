"""Evaluates a plan, or recommends one, for a table of today's prices."""

from functools import partial

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.apply.new_rows import beside_input
from orthopanel.config.inputs import REGULAR_PRICE
from orthopanel.config.loading import parse_config
from orthopanel.config.log_scales import own_price
from orthopanel.data.rows import RowSource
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
from orthopanel.pricing.price_list import PriceColumns, PriceList
from orthopanel.pricing.request import Request, read_rows, settle
from orthopanel.pricing.roles import PriceRoles, find_roles
from orthopanel.pricing.run_units import RunUnits
from orthopanel.pricing.sales import MEASURES, Sales, Slope
from orthopanel.pricing.search import PriceSearch, Recommendation
from orthopanel.pricing.table import price_table, table_warnings
from orthopanel.pricing.today import Today, find_today
from orthopanel.pricing.totals import optimism_of_choosing, total_change
from orthopanel.results import Prices, Results
from orthopanel.version import __version__

ACTIONS = ("raise", "cut", "hold", "test")


def make_prices(results: Results, source: RowSource | None, request: Request) -> Prices:
    """Prices the rows of `source`, or without one the run's own units."""
    (change, rules), data = settle(request), parse_config(results.config).data
    roles = find_roles(results.config, request.columns.price, request.assume_logs)
    history = results.item("price_history")
    # A run with several prices keeps the history of its first.
    run = RunUnits(history, data) if history and roles.own == own_price(results.config) else None
    listed, columns = read_rows(results, source, run, roles, request, rules)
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
