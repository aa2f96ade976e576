"""Match a config to a source's columns and types, so that most mistakes show before the rows are read."""

import math
import re
from dataclasses import dataclass, replace

import polars as pl

from orthopanel.config.inputs import LOG_DISCOUNT, LOG_REGULAR_PRICE, REGULAR_PRICE
from orthopanel.config.log_scales import is_split, log_base, own_price
from orthopanel.config.models import Config, CrossPrices, Data
from orthopanel.data.checks.amounts import Amounts, find_amounts
from orthopanel.data.columns.indicators import indicator_steps
from orthopanel.data.columns.recipe import Recipe, inputs_of, make_recipe, type_recipe
from orthopanel.data.columns.roles import ColumnRoles, assign_roles, require_columns
from orthopanel.data.prepare import Aggregated
from orthopanel.data.rows import RowSource
from orthopanel.errors import ConfigError, DataError

_COST = re.compile("cost|cogs|wholesale", re.I)


@dataclass(frozen=True)
class SalesColumns:
    """Where a model of a price elasticity has its prices and quantities, for the run's own price list."""

    # The treatment and the outcome, with the base of each one's logarithm. A count has none.
    log_price: str
    price_base: float
    outcome: str
    outcome_base: float | None
    # The other columns that the list carries, apart from the keys.
    listed: list[str]


@dataclass(frozen=True)
class RivalColumns:
    """What `model.cross_prices` makes its indexes from."""

    settings: CrossPrices
    # The log price, and under the split the discount too; and the base of the logarithms.
    prices: list[str]
    base: float
    # False if the model has none, and "auto" if it may.
    time_effects: bool | str

    @property
    def labels(self) -> list[str]:
        return self.settings.columns


@dataclass(frozen=True)
class PanelPlan:
    data: Data
    recipe: Recipe
    roles: ColumnRoles
    # Text columns the config did not declare as labels; stray text among numbers is refused in them.
    undeclared_text: list[str]
    horizons: int
    # None unless the effect is a price elasticity, and there is a time column.
    sales: SalesColumns | None
    amounts: Amounts
    # For each instrument that is a label, the columns that stand for it.
    indicators: dict[str, list[str]]
    rivals: RivalColumns | None = None

    @property
    def late_inputs(self) -> list[str]:
        """The columns that lags, unit means, late expressions and `where` are computed from."""
        recipe = self.recipe
        of_steps = [name for step in recipe.late for name in inputs_of(step)]
        return [*of_steps, *(recipe.where.inputs if recipe.where else [])]

    @property
    def carried(self) -> list[str]:
        """The columns that partitions need from the source, from early steps or from market means."""
        recipe, promotions = self.recipe, self.data.promotions
        of_split = [promotions.price, REGULAR_PRICE, *promotions.flags] if promotions else []
        listed = self.sales.listed if self.sales else []
        of_rivals = self.rivals.labels if self.rivals else []
        wanted = dict.fromkeys([*self.roles.columns, *self.late_inputs, *of_split, *listed, *of_rivals])
        made = [step.name for step in recipe.early] + [step.name for step in recipe.markets]
        return [name for name in wanted if name in recipe.reads or name in made]


def plan_panel(config: Config, source: RowSource) -> PanelPlan:
    recipe = make_recipe(config.data, source.name, source.columns)
    controls = require_columns(config, recipe)
    sales, rivals = _find_sales_columns(config, recipe, source), _find_rival_columns(config, recipe)
    in_use = list(recipe.reads.values())
    _require_names(config.data, recipe)
    if isinstance(source, Aggregated):
        source.carry(in_use, names=[name for name in recipe.reads.values() if name not in in_use])
    # Counting aggregated rows would make them, which a run that reuses its panel need not.
    if not recipe.reads or (not isinstance(source, Aggregated) and source.rows == 0):
        raise DataError(f"{source.name} has no rows for the model to use.")
    _declare_uses(config, recipe, source)
    recipe, dtypes, indicators = _with_indicators(config, recipe, source)
    for name in config.data.unit:
        if dtypes[name].is_nested() or dtypes[name] == pl.Object:
            raise DataError(f"data.unit: '{name}' holds {dtypes[name]} values, which cannot identify units.")
    treatments = set(config.model.treatment)
    transformed = [s.name for s in recipe.early if s.name in treatments and treatments & set(inputs_of(s))]
    roles = replace(assign_roles(config, controls, dtypes, indicators), transformed=transformed)
    labels = _label_columns(config)
    text = [n for n in roles.categorical if dtypes[n] == pl.String and n in recipe.reads and n not in labels]
    return PanelPlan(
        config.data,
        recipe,
        roles,
        text,
        config.model.horizons,
        sales,
        find_amounts(config, recipe),
        indicators,
        rivals,
    )


def _with_indicators(
    config: Config, recipe: Recipe, source: RowSource
) -> tuple[Recipe, dict[str, pl.DataType], dict[str, list[str]]]:
    """The typed recipe with its columns' types, and the indicators that it makes of each label instrument."""
    (typed, dtypes), indicators = type_recipe(recipe, source, config.data), dict[str, list[str]]()
    for name in config.model.instruments:
        for step in indicator_steps(name, dtypes[name], name in config.data.categorical, typed, source):
            recipe.add(step, "model.instruments")
            indicators.setdefault(name, []).append(step.name)
    return *(type_recipe(recipe, source, config.data) if indicators else (typed, dtypes)), indicators


def _find_sales_columns(config: Config, recipe: Recipe, source: RowSource) -> SalesColumns | None:
    """Also adds the columns that the price list keeps to the recipe."""
    data, model, settings = config.data, config.model, config.model_dump()
    if data.time is None or (treatment := own_price(settings)) is None:
        return None
    # A column of lines has no one value in a period, unless the aggregate gives it one.
    names = data.aggregate.columns if data.aggregate else source.columns
    costs = [n for n in names if _COST.search(n) and (data.aggregate or source.schema[n].is_numeric())]
    kept = [*data.keep, *costs, *filter(_COST.search, data.derive)]
    for name in kept:
        recipe.require(name, "data.keep")
    markets = [name for market in data.others_mean.values() for name in market]
    markets += model.cross_prices.columns if model.cross_prices else []
    listed = dict.fromkeys([*data.labels.values(), *model.hierarchy, *model.heterogeneity, *markets, *kept])
    return SalesColumns(
        treatment,
        log_base(settings, treatment) or 0.0,
        model.outcome,
        None if model.outcome_link == "log" else log_base(settings, model.outcome),
        [name for name in listed if name not in (*data.unit, data.time)],
    )


def _find_rival_columns(config: Config, recipe: Recipe) -> RivalColumns | None:
    """Also adds the market, the product and the nests to the recipe."""
    model, settings = config.model, config.model_dump()
    if model.cross_prices is None:
        return None
    for name in model.cross_prices.columns:
        recipe.require(name, "model.cross_prices")
    prices = [LOG_REGULAR_PRICE, LOG_DISCOUNT] if is_split(settings) else model.treatment[:1]
    time_effects = "auto" if model.time_effects == "auto" else bool(model.time_effects)
    return RivalColumns(model.cross_prices, prices, log_base(settings, prices[0]) or math.e, time_effects)


def _require_names(data: Data, recipe: Recipe) -> None:
    for name in (*data.labels, *data.labels.values()):
        recipe.require(name, "data.labels")
        if recipe.is_late(name):
            raise ConfigError(f"data.labels: '{name}' depends on a lag or a mean, so it cannot name groups.")


def _label_columns(config: Config) -> list[str | None]:
    """The columns that the config itself says are labels, whatever their values look like."""
    data, model = config.data, config.model
    return [*data.unit, data.time, *data.categorical, *model.hierarchy, *model.time_effect_columns]


def _declare_uses(config: Config, recipe: Recipe, source: RowSource) -> None:
    data, model = config.data, config.model
    cluster = config.inference.cluster if isinstance(config.inference.cluster, list) else []
    labels = [*_label_columns(config), *cluster, *(name for step in recipe.markets for name in step.market)]
    labels += model.cross_prices.columns if model.cross_prices else []
    numbers = [model.outcome, *model.treatment, data.weight, config.inference.average_by]
    numbers += [name for name in model.instruments if name not in data.categorical]
    numbers += [*data.unit_means, *data.others_mean]
    numbers += [data.promotions.price, data.promotions.regular] if data.promotions else []
    source.declare(
        labels=[recipe.reads[name] for name in labels if name in recipe.reads],
        numbers=[recipe.reads[name] for name in numbers if name in recipe.reads],
    )
    # Years of which only 2020 has a value label are still years.
    time = recipe.reads.get(data.time or "")
    if time and any(text == str(code) for text, code in (source.codes_of(time) or {}).items()):
        source.declare(numbers=[time])
