"""Every scenario, by name."""

from orthopanel.errors import ConfigError, did_you_mean
from orthopanel.simulation import beyond_sales, estimators, hard_panels, layouts, sales, treatments
from orthopanel.simulation.simulated import Scenario, Simulated

__all__ = [
    "BEYOND_SALES",
    "HARD_PANELS",
    "SALES_PANELS",
    "SCENARIOS",
    "Scenario",
    "Simulated",
    "get_scenario",
]

# These run on the default settings. Each of the others switches on the setting it is named for.
HARD_PANELS = (
    Scenario("sparse", "Mundlak unit levels plus deviations of 1/i², as in the paper.", hard_panels.sparse),
    Scenario("dense", "Every unit has its own level, correlated across the equations.", hard_panels.dense),
    Scenario("shocks", "Price and demand shocks shared by a group in each period.", hard_panels.shocks),
    Scenario("slopes", "The controls' slopes differ by group in both equations.", hard_panels.slopes),
    Scenario("wide", "200 correlated continuous modifiers and 2,000 rows.", hard_panels.wide),
    Scenario("ragged", "Entry, exit, gaps, and groups of 2 to 90 units.", hard_panels.ragged),
    Scenario("short", "Only 20 periods, with a level for every unit.", hard_panels.short),
    Scenario("many-units", "3,000 units over 52 periods, with feedback.", hard_panels.many_units),
    Scenario("ultra-wide", "1,500 coefficients and 1,000 rows.", hard_panels.ultra_wide),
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
    Scenario(
        "stockpiling",
        "Promotions borrow sales from later weeks; six horizons.",
        beyond_sales.stockpiling(drifts=False),
    ),
    Scenario(
        "stockpiling-drifting", "The same, on the drifting panel.", beyond_sales.stockpiling(drifts=True)
    ),
    Scenario("zero-sales", "Overdispersed counts, 40% of them zero; the log link.", beyond_sales.zero_sales),
    Scenario(
        "hidden-demand",
        "Price answers a hidden shock; two strong instruments.",
        beyond_sales.hidden_demand(cost=0.6, tax=0.3),
    ),
    Scenario(
        "weak-instrument",
        "The same shock; one instrument, with F near 3.",
        beyond_sales.hidden_demand(cost=0.1),
    ),
)
_VARIANTS = (
    Scenario("group-lasso", "Sparse main effects and interactions of 30 modifiers.", estimators.group_lasso),
    Scenario("polynomial", "Price and its square as two treatments, by group.", treatments.polynomial),
    Scenario("dictionary", "Six correlated columns as treatments.", treatments.dictionary),
    Scenario("cross-price", "Own and cross-price effects, with market shocks.", treatments.cross_price),
    Scenario("binary", "A 0/1 treatment, with sparse unit levels inside the logit.", treatments.binary),
    Scenario("cross-section", "Independent rows, with no unit or time.", layouts.cross_section),
    Scenario("unit-folds", "Many units, 8 periods, and folds of whole units.", layouts.unit_folds),
    Scenario("time-series", "One unit over 2,000 periods.", layouts.time_series),
    Scenario("forest", "Nonlinear confounding in a cross-section; a random forest.", estimators.forest),
    Scenario("boosting", "Nonlinear confounding in a panel; boosted trees.", estimators.boosting),
    Scenario("neural-network", "Nonlinear confounding; a neural network.", estimators.neural_network),
    Scenario("glmnet", "A level for every unit; glmnet as the first stage.", estimators.glmnet),
    Scenario("time-effects", "A level for every period, and none for units.", layouts.time_effects),
    Scenario("two-way", "Levels for units and for periods, with gaps.", layouts.two_way),
    Scenario("application", "The paper's demand model, on a two-level tree.", estimators.application),
)
SCENARIOS: dict[str, Scenario] = {
    scenario.name: scenario for scenario in (*HARD_PANELS, *SALES_PANELS, *BEYOND_SALES, *_VARIANTS)
}


def get_scenario(name: str) -> Scenario:
    scenario = SCENARIOS.get(name.strip().lower().replace("_", "-"))
    if scenario is None:
        raise ConfigError(
            f"There is no scenario '{name}'.{did_you_mean(name, SCENARIOS)}"
            f" The scenarios are: {', '.join(SCENARIOS)}."
        )
    return scenario
