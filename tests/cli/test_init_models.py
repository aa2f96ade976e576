"""The model that `init` proposes for a panel."""

import numpy as np
import polars as pl
import pytest

import orthopanel
from cli.shop import codes, drafted, products, weeks
from orthopanel.errors import ConfigError
from orthopanel.simulation.scenarios import get_scenario

pytestmark = pytest.mark.usefixtures("cli")


def overall(frame, config):
    settings = config.model_dump(mode="json", exclude_unset=True)
    del settings["data"]["path"]
    return orthopanel.fit(frame, settings).effects.filter(group="all").row(0, named=True)


def policy():
    """Firms take up a grant, worth 2, at different times, while all of them grow."""
    rng = np.random.default_rng(0)
    firm, year = np.indices((60, 24)).reshape(2, -1)
    taken = year >= firm % 30 + 4
    y = 2 * taken + 0.3 * year + rng.normal(size=60)[firm] + 0.3 * rng.normal(size=firm.size)
    return pl.DataFrame({"firm": firm, "year": 2000 + year, "grant": taken, "y": y})


@pytest.mark.parametrize("scale", [1, 0.37])
def test_a_quantity_of_any_name_is_logged_beside_a_price(scale):
    frame = weeks().with_columns(cartons=scale * pl.col("units")).drop("units")
    _, config = drafted(frame, outcome="cartons")
    assert config.data.derive == {"log_cartons": 'ln("cartons")', "log_price": "ln(price)"}


def test_logarithms_are_not_logged_again():
    frame = weeks().with_columns(v=pl.col("units").log(), lprice=pl.col("price").log())
    draft, config = drafted(frame.drop("units", "lprice"), outcome="v")
    assert config.model.outcome == "v" and "not_an_elasticity" in codes(draft)
    assert drafted(frame.drop("v", "price"))[1].model.treatment == ["lprice"]


def test_the_only_counts_beside_a_price_are_guessed_to_be_the_quantity():
    frame = weeks().rename({"units": "v"}).with_columns(aisle_score=pl.col("week") % 7)
    draft, config = drafted(frame)
    assert config.model.outcome == "log_v" and "a guess" in draft.proposal.roles["outcome"].reason
    with pytest.raises(ConfigError, match="--outcome"):
        drafted(frame.with_columns(w=2 * pl.col("v")))
    with pytest.raises(ConfigError, match="--outcome"):
        drafted(frame.select("price", rooms="v"))


def test_a_price_is_made_from_revenue_and_not_mistaken_for_a_total_or_a_cost():
    frame = weeks().with_columns(
        total_price=pl.col("units") * pl.col("price"), cost_price=pl.col("price") / 2
    )
    assert drafted(frame.rename({"price": "unit_price"}))[1].model.treatment == ["log_unit_price"]
    assert drafted(frame.drop("price"))[1].data.derive["log_price"] == 'ln("total_price" / units)'


def test_categories_make_a_hierarchy_and_come_before_sizes():
    frame = weeks().join(products(), on="upc")
    _, config = drafted(frame)
    assert (config.model.hierarchy, config.model.heterogeneity) == (["category", "sub_category"], [])
    assert (config.data.unit, config.data.labels) == (["upc", "store"], {"upc": "description"})
    unnamed = frame.rename({"product_size": "c", "category": "a", "sub_category": "b", "upc": "key"})
    assert drafted(unnamed.drop("description"))[1].model.hierarchy == ["a", "b"]


def test_crossed_groups_make_no_hierarchy_and_numbered_ones_are_labels():
    frame = weeks().with_columns(dept_id=pl.col("upc") % 3, brand=pl.format("b{}", pl.col("upc") % 4))
    _, config = drafted(frame.rename({"upc": "key"}))
    assert (config.model.heterogeneity, config.data.categorical) == (["dept_id"], ["dept_id"])


def test_time_effects_are_always_mentioned_and_proposed_where_they_matter():
    assert "  time_effects: false" in drafted(weeks())[0].text
    boom = pl.col("week") * 5 % 7 / 7
    confounded = weeks().with_columns(pl.col("price", "units") * boom.exp())
    _, config = drafted(confounded)
    assert config.model.time_effects is True
    assert overall(confounded, config)["estimate"] == pytest.approx(-1.5, abs=0.1)
    draft, config = drafted(weeks().with_columns(price=1 + boom))
    assert config.model.time_effects is False and "absorb" in draft.proposal.time_effects.reason


def test_lags_go_by_the_rows_that_have_one():
    brief = weeks(60).filter(
        (pl.col("week") - pl.col("upc") % 12 * 4).is_between(1, 14), pl.col("week") % 9 > 0
    )
    assert drafted(brief)[1].data.lags == {"log_units": [1], "log_price": [1]}
    alternate = weeks().filter((pl.col("week") + pl.col("upc")) % 2 == 0)
    assert drafted(alternate)[1].data.lags == {}


@pytest.mark.parametrize(
    "numbers",
    [
        pl.int_range(pl.len()).mul(pl.int_range(pl.len()) % 3 + 1).alias("rownames"),
        (pl.int_range(pl.len()) % 20).alias("Unnamed: 0"),
        (pl.int_range(pl.len()) % 20).alias("column_1"),
        pl.int_range(pl.len()).shuffle(seed=0).alias("serial"),
    ],
)
def test_row_numbers_are_never_offered(numbers):
    frame = weeks().with_columns(numbers)
    name = frame.columns[-1]
    assert name not in drafted(frame)[0].text
    with pytest.raises(ConfigError, match=r"Candidates: .*weight") as refusal:
        drafted(frame.with_columns(weight=pl.col("units") + 0.5).drop("units"))
    assert name not in str(refusal.value)


@pytest.mark.parametrize(
    ("one", "zero", "is_guess"),
    [
        ("Yes", "no ", False),
        ("eligible", "not eligible", False),
        ("drug", "placebo", False),
        ("B", "A", True),
    ],
)
def test_a_treatment_of_two_words_becomes_one_and_zero(one, zero, is_guess):
    frame = policy().with_columns(pl.col("grant").replace_strict({True: one, False: zero}))
    draft, config = drafted(frame, treatment="grant")
    assert ("guess" in draft.proposal.roles["treatment"].reason) == is_guess
    assert config.model.event_study and not config.data.lags
    assert overall(frame, config)["estimate"] == pytest.approx(2, abs=0.15)


def test_a_treatment_that_is_given_up_again_is_no_event_study():
    frame = policy().with_columns(pl.col("grant") & ((pl.col("year") < 2020) | (pl.col("firm") > 5)))
    model = drafted(frame, treatment="grant")[1].model
    assert (model.event_study, model.time_effects, model.window) == (False, True, "all")


def test_stata_labels_and_not_their_codes_say_which_is_yes():
    frame = policy().with_columns(grant=2 - pl.col("grant").cast(pl.Int32)).to_pandas()
    frame.to_stata("grants.dta", write_index=False, value_labels={"grant": {1: "yes", 2: "no"}})
    assert drafted("grants.dta", treatment="grant")[1].model.treatment == ["grant_is_yes"]


def test_dates_with_two_digit_years_are_not_counted_as_numbers():
    dates = pl.date(1991, 11, 4) + pl.duration(weeks="week")
    series = weeks().head(20).select("units", "price", date=dates.dt.strftime("%y%m%d").cast(int))
    _, config = drafted(series)
    assert config.data.calendar.format == "%y%m%d" and config.data.lags


def test_the_level_at_which_a_policy_is_set_becomes_the_cluster_and_not_a_group():
    frame = get_scenario("state-policy").draw(np.random.default_rng(0)).frame.rename({"unit": "county"})
    start = (8 - pl.col("p").sum()).over("county").cast(int)
    frame = frame.with_columns(first_treated=start, district=(pl.col("county") - 1) // 4)
    roles = {"unit": "county", "time": "period", "outcome": "y", "treatment": "p"}
    _, config = drafted(frame, **roles)
    assert config.inference.cluster == ["state"] and not config.model.heterogeneity
    assert drafted(frame.drop("state", "district"), **roles)[1].inference.cluster == "auto"


def test_chain_wide_prices_keep_their_clusters_by_period():
    frame = get_scenario("staggered-laws").draw(np.random.default_rng(0)).frame
    frame = frame.join(pl.DataFrame({"store": range(4)}), how="cross").select(
        "store", week="period", zone="unit", price=2 + pl.col("p"), units=pl.col("y").exp()
    )
    assert drafted(frame)[1].inference.cluster == "auto"


@pytest.mark.parametrize("feedback", [0.0, 0.3])
def test_a_short_panel_gets_lags_only_with_feedback(feedback):
    rng = np.random.default_rng(0)
    treatment, outcome = rng.normal(size=(2, 5, 300))
    for year in range(5):
        treatment[year] += feedback * outcome[year - 1] * (year > 0)
        outcome[year] -= treatment[year]
    year, firm = np.indices(outcome.shape).reshape(2, -1)
    columns = {"firm": firm, "year": 2000 + year, "treatment": treatment.ravel(), "outcome": outcome.ravel()}
    assert bool(drafted(pl.DataFrame(columns))[1].data.lags) == bool(feedback)
