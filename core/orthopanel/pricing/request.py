"""What `price` is asked: a plan to evaluate or rules to follow, and the rows that they are for."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import REGULAR_PRICE
from orthopanel.config.loading import load_price_rules, parse_config
from orthopanel.config.log_scales import find_logs
from orthopanel.config.models import Data
from orthopanel.config.price_rules import PriceRules, as_share
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import frame_source, match_column
from orthopanel.errors import ConfigError
from orthopanel.pricing.price_list import PriceColumns, PriceList, Wanted, read_price_list
from orthopanel.pricing.roles import PriceRoles
from orthopanel.pricing.run_units import USUAL_UNITS, RunUnits
from orthopanel.pricing.today import promotion_columns
from orthopanel.results import Results

_OWN_LIST = "the run's own list, to which data.keep adds columns"
_LARGEST_CHANGE = 1_000.0


@dataclass(frozen=True)
class Request:
    columns: PriceColumns
    # At most one of `columns.new_price`, `change` and `rules` is set.
    change: float | str | None = None
    rules: Any = None
    where: str | None = None
    assume_logs: bool = False
    # What `read_experiment` returned, or its file.
    experiment: Any = None


def settle(request: Request) -> tuple[float, PriceRules | None]:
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
    if (rules.min_change or 0.0) > rules.max_change:
        raise ConfigError(
            f"min_change: {rules.min_change:g} is above max_change: {rules.max_change:g}, so none could move."
        )
    if rules.max_index_change == 0:
        raise ConfigError(
            "max_index_change: 0 would stop every change, since rounded prices do not cancel exactly. For a "
            "neutral index, allow a little, such as 0.05%."
        )
    if columns.cost is None and (rules.objective == "profit" or rules.min_margin is not None):
        key = "objective: profit" if rules.objective == "profit" else "min_margin"
        raise ConfigError(
            f"The rule {key} needs --cost. Without costs, the rules can only have objective: revenue."
        )
    return 0.0, rules


def rules_warnings(request: Request, rules: PriceRules | None) -> list[Notice]:
    if rules is None or rules.model_fields_set or not isinstance(request.rules, str | PathLike):
        return []
    message = f"{request.rules} states no rules, so the defaults apply. If that is meant, leave out --rules."
    return [Notice("empty_rules", message)]


def _share(change: float | str) -> float:
    in_percent = as_share(change) is not change
    try:
        share = float(as_share(change))
    except (TypeError, ValueError):
        share = np.nan
    # A bare 10 would be 1,000%.
    if not -1 < share < (_LARGEST_CHANGE if in_percent else 1):
        raise ConfigError(
            f"--change {change}: expected a percentage between -100% and {_LARGEST_CHANGE:,.0%}, such as "
            "-10% or 5%."
        )
    return share


def read_rows(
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
    optional = [*data.unit, *([REGULAR_PRICE, *promotion_columns(data.promotions)] if run else [])]

    def read(source: RowSource, data: Data, columns: PriceColumns) -> PriceList:
        numbers = [name for name in vars(columns).values() if name]
        labels = [*modifiers.starts, *roles.rival_columns, *(rules.groupings if rules else ())]
        asked = Wanted(numbers, labels, modifiers.continuous, optional, rules.conditions if rules else {})
        listed = read_price_list(source, data, asked, request.where, rules.on_conflict if rules else None)
        return run.with_names(listed) if run else listed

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
