"""Evaluates a plan, or recommends one, for a table of today's prices."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats
from orthopanel._base.notices import Notice
from orthopanel.apply.new_rows import beside_input
from orthopanel.config.loading import load_price_rules, parse_config
from orthopanel.config.price_rules import PriceRules, as_share
from orthopanel.data.rows import RowSource
from orthopanel.errors import ConfigError
from orthopanel.pricing.elasticities import Demand, Elasticities, find_demand
from orthopanel.pricing.limits import find_limits, scale_warnings, seen_prices
from orthopanel.pricing.price_list import PriceColumns, PriceList, read_price_list
from orthopanel.pricing.roles import PriceRoles, find_roles
from orthopanel.pricing.sales import MEASURES, Sales, Slope
from orthopanel.pricing.search import PriceSearch, Recommendation
from orthopanel.pricing.table import basis_of, price_table, table_warnings
from orthopanel.pricing.totals import optimism_of_choosing, total_change
from orthopanel.results import Prices, Results
from orthopanel.version import __version__

ACTIONS = ("raise", "cut", "hold", "test")


@dataclass(frozen=True)
class Request:
    columns: PriceColumns
    # At most one of `columns.new_price`, `change` and `rules` is set.
    change: float | str | None = None
    rules: Any = None
    where: str | None = None
    assume_logs: bool = False


def make_prices(results: Results, source: RowSource, request: Request) -> Prices:
    columns, (change, rules) = request.columns, _settle(request)
    roles = find_roles(results.config, columns.price, request.assume_logs)
    modifiers = results.item("effect_model").modifiers
    listed = read_price_list(
        source,
        parse_config(results.config).data,
        numbers=[name for name in vars(columns).values() if name],
        labels=[*modifiers.starts, *roles.market, *(rules.same_price if rules else ())],
        others=modifiers.continuous,
        where=request.where,
    )
    demand = find_demand(results, roles.own, roles.cross, listed.made)
    sales, seen = _sales(listed, columns, demand, roles), seen_prices(results, roles.own, demand.own.levels)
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
    table = price_table(sales, demand, prices, chosen, seen)
    # A plan's own column of that name is the result's.
    frame, renamed = beside_input(
        listed.rows.drop("new_price", strict=False) if columns.new_price == "new_price" else listed.rows,
        [table],
    )
    basis, lacks = basis_of(results, demand, roles, seen is not None, rules)
    warnings = [
        *listed.warnings,
        *lacks,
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
        "basis": basis,
        "rules": rules and rules.model_dump(mode="json"),
        "notes": [each.record() for each in (*listed.notes, *roles.notes)],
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


def _sales(listed: PriceList, columns: PriceColumns, demand: Demand, roles: PriceRoles) -> Sales:
    price = listed.amounts(columns.price, "--price", may_be_zero=False)

    def slope(found: Elasticities | None) -> Slope:
        if found is None:
            return Slope(*np.zeros((3, len(price))))
        return Slope(found.of_rows(found.estimate), found.of_rows(found.low), found.of_rows(found.high))

    return Sales(
        price=price,
        units=listed.amounts(columns.units, "--units", may_be_zero=True),
        cost=listed.amounts(columns.cost, "--cost", may_be_zero=True) if columns.cost else None,
        own=slope(demand.own),
        cross=slope(demand.cross),
        market=listed.codes(roles.market, "The cross-price effect"),
        has_cross=demand.cross is not None,
        correlation=demand.correlations(),
    )


def _sum(values: Floats) -> float | None:
    return None if np.isnan(values).any() else float(values.sum())


def _search_warnings(chosen: Recommendation | None) -> list[Notice]:
    message = (
        "Some prices still moved each other when the search stopped. All keep the rules' bounds, but a "
        "slightly better plan may exist, and a move may have stopped being certain."
    )
    return [Notice("not_converged", message)] if chosen and not chosen.has_settled else []
