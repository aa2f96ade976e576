"""Every scenario, by name."""

from orthopanel.errors import ConfigError, did_you_mean
from orthopanel.simulation import common_time, few_periods, sales, sticky_prices
from orthopanel.simulation import paper_panels as paper
from orthopanel.simulation.adoption import EVENT_STUDIES
from orthopanel.simulation.lasting import advertising, scattered_group
from orthopanel.simulation.policies import POLICY_PANELS
from orthopanel.simulation.sales import hidden_demand, stockpiling
from orthopanel.simulation.simulated import Scenario
from orthopanel.simulation.tested_chain import PRICE_TEST

# These run on the default settings. Each of the others switches on the setting it is named for.
HARD_PANELS = (
    Scenario("sparse", "Mundlak unit levels plus deviations of 1/i², as in the paper.", paper.sparse),
    Scenario("dense", "Every unit has its own level, correlated across the equations.", paper.dense),
    Scenario("shocks", "Price and demand shocks shared by a group in each period.", paper.shocks),
    Scenario("slopes", "The controls' slopes differ by group in both equations.", paper.slopes),
    Scenario("wide", "200 correlated continuous modifiers and 2,000 rows.", paper.wide),
    Scenario("ragged", "Entry, exit, gaps, and groups of 2 to 90 units.", paper.ragged),
    Scenario("short", "Only 20 periods, with a level for every unit.", paper.short),
    Scenario("many-units", "3,000 units over 52 periods, with feedback.", paper.many_units),
    Scenario("ultra-wide", "1,500 coefficients and 1,000 rows.", paper.ultra_wide),
)
SALES_PANELS = (
    Scenario("promotions", "Sticky prices, promotions, and a dip in sales after each.", sales.sales()),
    Scenario(
        "seasons", "Promotions, most of them at the peak of a group's season.", sales.sales(seasonal=True)
    ),
    Scenario(
        "random-walk", "Promotions, and a random walk in each unit's demand.", sales.sales(sales.random_walk)
    ),
    Scenario(
        "lasting-shocks", "Promotions, and persistent shocks by group.", sales.sales(sales.lasting_shocks)
    ),
    Scenario(
        "life-cycles", "Promotions, while price and demand trend together.", sales.sales(sales.life_cycles)
    ),
    Scenario("new-products", "Promotions, and units that live for 24 weeks.", sales.sales(sales.short_lives)),
    Scenario(
        "drifting",
        "Seasons, walks, shocks, life cycles, new products and gaps.",
        sales.sales(*sales.EVERY_DRIFT, seasonal=True),
    ),
)
BEYOND_SALES = (
    Scenario("stockpiling", "Promotions borrow sales from later weeks; six horizons.", stockpiling()),
    Scenario(
        "stockpiling-drifting",
        "The same, on the drifting panel.",
        stockpiling(*sales.EVERY_DRIFT, seasonal=True),
    ),
    Scenario(
        "later-promotions", "Stockpiling, and no advertising for weeks after a cut.", stockpiling(advertising)
    ),
    Scenario(
        "unstable-group", "Stockpiling, and one group with scattered rows.", stockpiling(scattered_group)
    ),
    Scenario("zero-sales", "Overdispersed counts, 40% of them zero; the log link.", sales.zero_sales),
    Scenario(
        "hidden-demand",
        "Price answers a hidden shock; two strong instruments.",
        hidden_demand(cost=0.6, tax=0.3),
    ),
    Scenario("weak-instrument", "The same shock; one instrument, with F near 3.", hidden_demand(cost=0.1)),
)
# Horizons and instruments, each together with another setting.
COMBINED = (
    Scenario(
        "stockpiling-rivals", "Stockpiling, and a lasting cross-price effect.", stockpiling(sales.rivals)
    ),
    Scenario(
        "stockpiling-regions", "Stockpiling, with effects by group and region.", stockpiling(sales.regions)
    ),
    Scenario("stockpiling-two-way", "Stockpiling, with two-way clusters.", stockpiling(sales.common_shocks)),
    Scenario("boosting-horizons", "Boosted trees, and two horizons.", paper.boosting_with_horizons),
    Scenario(
        "hidden-demand-rivals",
        "Own and rivals' prices both answer a hidden shock.",
        hidden_demand(sales.rivals, cost=0.6, tax=0.3),
    ),
    Scenario(
        "hidden-demand-two-way",
        "A hidden shock, with two-way clusters.",
        hidden_demand(sales.common_shocks, cost=0.6, tax=0.3),
    ),
)
# The first two run on the default settings, and the others with time effects.
COMMON_TIME = (
    Scenario("common-trend", "A staggered policy, while all outcomes rise.", common_time.common_trend),
    Scenario("weekends", "Daily sales and promotions both peak at weekends.", common_time.weekend_promotions),
    Scenario("three-brands", "Three brands with chain-wide prices; time effects.", common_time.three_brands),
    Scenario(
        "three-cohorts", "Three cohorts adopt a policy in turn; time effects.", common_time.three_cohorts
    ),
)
# Unit effects or folds with few periods to work with.
FEW_PERIODS = (
    Scenario("long-lived-item", "99 items with 52 weeks, and one with 260.", few_periods.long_lived_item),
    Scenario("outcome-lag-only", "Feedback over 12 periods; no lag of price.", few_periods.outcome_lag_only),
    Scenario("five-periods", "Feedback over 5 periods; no lags.", few_periods.five_periods),
    Scenario("trends-beside-lags", "Drifting sales, and a persistent price.", few_periods.trends_beside_lags),
)
STICKY_PRICES = (
    Scenario("sticky-price", "A price that seldom changes, while demand drifts.", sticky_prices.sticky_price),
    Scenario("noisy-price", "The same price, recorded with 2% noise; it warns.", sticky_prices.noisy_price),
)
_VARIANTS = (
    Scenario("group-lasso", "Sparse main effects and interactions of 30 modifiers.", paper.group_lasso),
    Scenario("polynomial", "Price and its square as two treatments, by group.", paper.polynomial),
    Scenario("dictionary", "Six correlated columns as treatments.", paper.dictionary),
    Scenario("cross-price", "Own and cross-price effects, with market shocks.", paper.cross_price),
    Scenario("binary", "A 0/1 treatment, with sparse unit levels inside the logit.", paper.binary),
    Scenario("cross-section", "Independent rows, with no unit or time.", paper.cross_section),
    Scenario("unit-folds", "Many units, 8 periods, and folds of whole units.", paper.unit_folds),
    Scenario("time-series", "One unit over 2,000 periods.", paper.time_series),
    Scenario("forest", "Nonlinear confounding in a cross-section; a random forest.", paper.forest),
    Scenario("boosting", "Nonlinear confounding in a panel; boosted trees.", paper.boosting),
    Scenario("neural-network", "Nonlinear confounding; a neural network.", paper.neural_network),
    Scenario("glmnet", "A level for every unit; glmnet as the first stage.", paper.glmnet),
    Scenario("time-effects", "A level for every period, and none for units.", paper.time_effects),
    Scenario("two-way", "Levels for units and for periods, with gaps.", paper.two_way),
    Scenario("application", "The paper's demand model, on a two-level tree.", paper.application),
)
SCENARIOS: dict[str, Scenario] = {
    scenario.name: scenario
    for scenario in (
        *HARD_PANELS,
        *SALES_PANELS,
        *BEYOND_SALES,
        *COMBINED,
        *_VARIANTS,
        *POLICY_PANELS,
        *EVENT_STUDIES,
        *COMMON_TIME,
        *FEW_PERIODS,
        *STICKY_PRICES,
        PRICE_TEST,
    )
}


def get_scenario(name: str) -> Scenario:
    scenario = SCENARIOS.get(name.strip().lower().replace("_", "-"))
    if scenario is None:
        raise ConfigError(
            f"There is no scenario '{name}'.{did_you_mean(name, SCENARIOS)}"
            f" The scenarios are: {', '.join(SCENARIOS)}."
        )
    return scenario
