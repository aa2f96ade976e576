"""Every scenario, by name."""

from orthopanel.errors import ConfigError, did_you_mean
from orthopanel.simulation import paper_panels, sales
from orthopanel.simulation.simulated import Scenario

# These run on the default settings. Each of the others switches on the setting it is named for.
HARD_PANELS = (
    Scenario("sparse", "Mundlak unit levels plus deviations of 1/i², as in the paper.", paper_panels.sparse),
    Scenario("dense", "Every unit has its own level, correlated across the equations.", paper_panels.dense),
    Scenario("shocks", "Price and demand shocks shared by a group in each period.", paper_panels.shocks),
    Scenario("slopes", "The controls' slopes differ by group in both equations.", paper_panels.slopes),
    Scenario("wide", "200 correlated continuous modifiers and 2,000 rows.", paper_panels.wide),
    Scenario("ragged", "Entry, exit, gaps, and groups of 2 to 90 units.", paper_panels.ragged),
    Scenario("short", "Only 20 periods, with a level for every unit.", paper_panels.short),
    Scenario("many-units", "3,000 units over 52 periods, with feedback.", paper_panels.many_units),
    Scenario("ultra-wide", "1,500 coefficients and 1,000 rows.", paper_panels.ultra_wide),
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
        sales.stockpiling(),
    ),
    Scenario(
        "stockpiling-drifting",
        "The same, on the drifting panel.",
        sales.stockpiling(*sales.EVERY_DRIFT, seasonal=True),
    ),
    Scenario("zero-sales", "Overdispersed counts, 40% of them zero; the log link.", sales.zero_sales),
    Scenario(
        "hidden-demand",
        "Price answers a hidden shock; two strong instruments.",
        sales.hidden_demand(cost=0.6, tax=0.3),
    ),
    Scenario(
        "weak-instrument",
        "The same shock; one instrument, with F near 3.",
        sales.hidden_demand(cost=0.1),
    ),
)
# Horizons and instruments, each together with another setting.
COMBINED = (
    Scenario(
        "stockpiling-rivals",
        "Stockpiling, and a lasting cross-price effect.",
        sales.stockpiling(sales.rivals),
    ),
    Scenario(
        "stockpiling-regions",
        "Stockpiling, with effects by group and region.",
        sales.stockpiling(sales.regions),
    ),
    Scenario(
        "stockpiling-two-way", "Stockpiling, with two-way clusters.", sales.stockpiling(sales.common_shocks)
    ),
    Scenario("boosting-horizons", "Boosted trees, and two horizons.", paper_panels.boosting_with_horizons),
    Scenario(
        "hidden-demand-rivals",
        "Own and rivals' prices both answer a hidden shock.",
        sales.hidden_demand(sales.rivals, cost=0.6, tax=0.3),
    ),
    Scenario(
        "hidden-demand-two-way",
        "A hidden shock, with two-way clusters.",
        sales.hidden_demand(sales.common_shocks, cost=0.6, tax=0.3),
    ),
)
_VARIANTS = (
    Scenario(
        "group-lasso", "Sparse main effects and interactions of 30 modifiers.", paper_panels.group_lasso
    ),
    Scenario("polynomial", "Price and its square as two treatments, by group.", paper_panels.polynomial),
    Scenario("dictionary", "Six correlated columns as treatments.", paper_panels.dictionary),
    Scenario("cross-price", "Own and cross-price effects, with market shocks.", paper_panels.cross_price),
    Scenario("binary", "A 0/1 treatment, with sparse unit levels inside the logit.", paper_panels.binary),
    Scenario("cross-section", "Independent rows, with no unit or time.", paper_panels.cross_section),
    Scenario("unit-folds", "Many units, 8 periods, and folds of whole units.", paper_panels.unit_folds),
    Scenario("time-series", "One unit over 2,000 periods.", paper_panels.time_series),
    Scenario("forest", "Nonlinear confounding in a cross-section; a random forest.", paper_panels.forest),
    Scenario("boosting", "Nonlinear confounding in a panel; boosted trees.", paper_panels.boosting),
    Scenario("neural-network", "Nonlinear confounding; a neural network.", paper_panels.neural_network),
    Scenario("glmnet", "A level for every unit; glmnet as the first stage.", paper_panels.glmnet),
    Scenario("time-effects", "A level for every period, and none for units.", paper_panels.time_effects),
    Scenario("two-way", "Levels for units and for periods, with gaps.", paper_panels.two_way),
    Scenario("application", "The paper's demand model, on a two-level tree.", paper_panels.application),
)
SCENARIOS: dict[str, Scenario] = {
    scenario.name: scenario
    for scenario in (*HARD_PANELS, *SALES_PANELS, *BEYOND_SALES, *COMBINED, *_VARIANTS)
}


def get_scenario(name: str) -> Scenario:
    scenario = SCENARIOS.get(name.strip().lower().replace("_", "-"))
    if scenario is None:
        raise ConfigError(
            f"There is no scenario '{name}'.{did_you_mean(name, SCENARIOS)}"
            f" The scenarios are: {', '.join(SCENARIOS)}."
        )
    return scenario
