"""Evaluates a plan, or recommends one, for a table of today's prices."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.apply.new_rows import beside_input
from orthopanel.config.inputs import REGULAR_PRICE
from orthopanel.config.loading import parse_config
from orthopanel.config.log_scales import own_price
from orthopanel.data.rows import RowSource
from orthopanel.errors import DataError
from orthopanel.pricing.basis import (
    TwoEstimates,
    describe_basis,
    disagreement_warnings,
    find_two_estimates,
    promotion_warnings,
    run_warnings,
)
from orthopanel.pricing.elasticities import Demand, find_demand
from orthopanel.pricing.experiment import correct_demand
from orthopanel.pricing.limits import RowFacts
from orthopanel.pricing.price_list import PriceColumns, PriceList
from orthopanel.pricing.recommending import SEARCH_FIELDS, recommend
from orthopanel.pricing.request import Request, read_rows, rules_warnings, settle
from orthopanel.pricing.roles import PriceRoles, find_roles, refuse_revenue
from orthopanel.pricing.run_units import RunUnits
from orthopanel.pricing.sales import MEASURES, Sales, Slope
from orthopanel.pricing.seen import scale_warnings, seen_prices
from orthopanel.pricing.suspects import hold_placeholders, hold_totals, repeat_warnings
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
    refuse_revenue(results.config, roles.own, results.warnings)
    history = results.item("price_history")
    # A run with several prices keeps the history of its first.
    run = RunUnits(history, data) if history and roles.own == own_price(results.config) else None
    listed, columns = read_rows(results, source, run, roles, request, rules)
    demand = of_run = find_demand(results, roles.own, roles.cross, listed.made, _items(results, listed, run))
    _require_elasticities(demand, listed)
    correction = None
    if request.experiment is not None:
        correction = correct_demand(request.experiment, demand, results, roles, listed.made)
        demand = correction.demand
    today = find_today(listed, columns, run, results, demand.own.rows.estimate, roles.is_regular)
    # A price test settles which of the two estimates is right.
    two = None if correction else find_two_estimates(results, roles.own, run)
    of_items = run.item_ranges(listed) if run else None
    seen = seen_prices(results, roles.own, demand.own.levels, of_items)
    sales = _sales(listed, today, columns, demand, roles, two)
    hold_totals(listed, data, sales.units, run.history.totals if run else None)
    hold_placeholders(listed, sales.price, sales.units, sales.cost, seen, today.usual_units)
    chosen, optimism = None, dict.fromkeys(MEASURES, 0.0)
    if rules:
        sales, is_believed = _without_bad_figures(sales, listed)
        facts = RowFacts.of(listed, rules, sales.price, sales.cost, seen, is_believed)
        chosen = recommend(sales, rules, facts, listed, run.regular_prices if run else np.empty(0))
        prices, optimism = chosen.prices, optimism_of_choosing(sales, demand, chosen.under)
    elif columns.new_price:
        prices = listed.amounts(columns.new_price, "--new-price", may_be_zero=False)
    else:
        prices = sales.price * (1 + change)
    table = price_table(sales, demand, prices, chosen, seen, today.is_promoted, listed.holds)
    # A price that is not believed was replaced in the search alone.
    table = table.with_columns(
        new_price=pl.Series(np.where(prices == sales.price, today.price, prices), nan_to_null=True)
    )
    if correction:
        table.insert_column(
            table.get_column_index("elasticity_high") + 1, pl.Series("tested", correction.tested)
        )
    # A list's own columns of these names hold what the result's do.
    replaced = [each.name for each in today.columns if source is None or each.name == REGULAR_PRICE]
    replaced += ["new_price"] if columns.new_price == "new_price" else []
    frame, renamed = beside_input(
        listed.shown.drop(replaced, strict=False), [pl.DataFrame([*today.columns, *table])]
    )
    notes = [
        *listed.notes,
        *roles.notes,
        *today.notes,
        *(run.new_item_notes(of_items[0]) if run and of_items else ()),
        *(note for each in (correction, chosen) if each for note in each.notes),
    ]
    warnings = [
        *rules_warnings(request, rules),
        *listed.warnings,
        *(repeat_warnings(listed, data) if source else ()),
        *listed.holds.warnings(),
        *run_warnings(results, of_run, seen is not None, rules),
        *promotion_warnings(roles, run),
        *disagreement_warnings(two, rules),
        *scale_warnings(today.price, seen),
        *table_warnings(table),
        *(warning for each in (correction, chosen) if each for warning in each.warnings),
        *renamed,
    ]
    summary = {
        "orthopanel": __version__,
        "rows": frame.height,
        "level": results.summary["level"],
        **{f"{each}_change": total_change(sales, demand, prices, each, optimism[each]) for each in MEASURES},
        "today": {each: _sum(sales.worth(each, sales.price)) for each in MEASURES},
        "index_change": _index_change(sales, prices),
        "optimism": optimism if rules else None,
        **_counts(table),
        "rows_held": int(listed.holds.rows.sum()) if rules else 0,
        **(chosen.summary if chosen else dict.fromkeys(SEARCH_FIELDS)),
        "basis": describe_basis(results, of_run, roles, two)
        | {"experiment": correction and correction.record},
        "rules": rules and rules.model_dump(mode="json"),
        "notes": [each.record() for each in notes],
        "warnings": [each.record() for each in warnings],
    }
    return Prices(frame, summary, pl.Series("price", today.price, nan_to_null=True), listed.labels())


def _require_elasticities(demand: Demand, listed: PriceList) -> None:
    if not np.isfinite(demand.own.rows.estimate).any():
        raise DataError(
            f"No row has an elasticity. In {listed.describe(0)}: {demand.own.flag[0] or 'no estimate'}. "
            "Check that the list spells its groups as the run does, which orthopanel show prints."
        )


def _without_bad_figures(sales: Sales, listed: PriceList) -> tuple[Sales, Flags]:
    """Held rows count in no total that needs their bad figure. Also returns whose price is believed."""
    figures = listed.holds.figures
    is_believed = np.isfinite(sales.price) & (figures != "price")
    price = np.where(is_believed, sales.price, 1.0)
    has_units = is_believed & np.isfinite(sales.units) & (figures != "units")
    has_cost = is_believed & (figures != "cost") & (sales.cost is None or np.isfinite(sales.cost))
    if not (has_units & has_cost).any():
        raise DataError(f"No row can be priced. {' '.join(listed.holds.messages)}")
    cost = None if sales.cost is None else np.where(has_cost, sales.cost, price)
    return replace(sales, price=price, units=np.where(has_units, sales.units, 0.0), cost=cost), is_believed


def _index_change(sales: Sales, prices: Floats) -> float | None:
    """The mean change in price, weighted by today's revenue."""
    revenue = float(sales.units @ sales.price)
    return float(sales.units @ (prices - sales.price)) / revenue if revenue else None


def _counts(table: pl.DataFrame) -> dict[str, Any]:
    limited_by = table["limited_by"].drop_nulls().value_counts().sort("count", "limited_by", descending=True)
    return {
        "actions": {action: int((table["action"] == action).sum()) for action in ACTIONS},
        "limited_by": dict(limited_by.iter_rows()),
    }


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
    return Sales(
        price=today.price,
        units=today.units,
        cost=listed.amounts(columns.cost, "--cost", may_be_zero=True) if columns.cost else None,
        own=demand.own.rows,
        cross=demand.cross.rows if demand.cross else Slope(*np.zeros((3, len(today.price)))),
        market=listed.codes(roles.market, "The cross-price effect"),
        has_cross=demand.cross is not None,
        correlation=demand.correlations(),
        other_estimate=two.shift if two else 0.0,
        pairs=demand.pairs,
    )


def _sum(values: Floats) -> float | None:
    return None if np.isnan(values).any() else float(values.sum())
