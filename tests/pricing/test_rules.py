"""Recommended prices keep every rule, and no allowed plan earns more."""

from functools import cache
from itertools import product

import numpy as np
import polars as pl
import pytest

import orthopanel
from orthopanel import ConfigError, DataError
from pricing.shops import COLUMNS, earned, fitted, sales, today
from small_panels import effect


def random_rules(rng, **fixed):
    rounding = [{}, {"endings": [0.49, 0.99]}, {"endings": [0.0, 0.25, 0.5, 0.75]}, {"round_to": 0.01}][
        rng.integers(4)
    ]
    rules = {
        "objective": ["profit", "revenue"][int(rng.random() < 0.2)],
        "max_change": float(rng.choice([0.05, 0.15, 0.4])),
        "stay_in_range": bool(rng.random() < 0.5),
        "require": ["certain", "expected"][rng.integers(2)],
        "min_margin": [None, 0.05, 0.15][rng.integers(3)],
        "same_price": ["zone"] if rng.random() < 0.4 else [],
    }
    return rules | rounding | fixed


@cache
def seen_prices():
    """Each item's own range. The prices are the same in every fit."""
    return sales().group_by("item").agg(low=pl.min("price"), high=pl.max("price"))


def allowed(rows, rules, prices):
    """Which of these prices one zone's rows may move to."""
    seen = rows.join(seen_prices(), on="item")
    old, prices = rows["price"].to_numpy()[:, None], np.asarray(prices)
    kept = (np.abs(prices / old - 1) <= rules["max_change"] + 1e-9).all(axis=0)
    if rules["stay_in_range"]:
        kept &= (prices >= seen["low"].max() - 1e-9) & (prices <= seen["high"].min() + 1e-9)
    if rules["min_margin"] is not None:
        kept &= 1 - rows["cost"].max() / prices >= rules["min_margin"] - 1e-9
    if "endings" in rules:
        kept &= np.isin((prices % 1).round(9), rules["endings"])
    if "round_to" in rules:
        kept &= np.isclose(prices * 100, (prices * 100).round(), atol=1e-7, rtol=0)
    return kept


def may_hold(rows, rules):
    has_margin = (
        rules["min_margin"] is None or (1 - rows["cost"] / rows["price"]).min() >= rules["min_margin"]
    )
    return rows["price"].n_unique() == 1 and has_margin


def zones_of(frame, rules):
    return frame.with_row_index().partition_by("zone" if rules["same_price"] else "item")


@pytest.mark.usefixtures("without_costs")
@pytest.mark.parametrize("cross", [False, True])
def test_no_rule_is_broken_and_a_refusal_is_a_true_contradiction(cross):
    results, outcomes = fitted(cross, noise=1.5), []
    for seed in range(80):
        rng = np.random.default_rng(seed)
        frame, rules = today(rng, 9, zones=6), random_rules(rng)
        try:
            priced = orthopanel.price(results, frame, **COLUMNS, rules=rules).frame
        except DataError as error:
            assert "the rules contradict each other" in str(error) and "row " in str(error)
            cents = np.arange(50, 900) / 100
            assert any(
                not may_hold(z, rules) and not allowed(z, rules, cents).any() for z in zones_of(frame, rules)
            )
            outcomes.append("refused")
            continue
        for rows in zones_of(priced, rules):
            (new,) = rows["new_price"].unique()
            is_held = may_hold(rows, rules) and new == rows["price"][0]
            assert is_held or allowed(rows, rules, [new])[0], (seed, rules)
            if rules["require"] == "certain" and may_hold(rows, rules) and not (cross or is_held):
                assert rows[f"{rules['objective']}_change_low"].sum() > -1e-9
        assert (
            np.sign(priced["new_price"] - priced["price"])
            == priced["action"].replace_strict({"raise": 1, "cut": -1}, default=0)
        ).all()
        outcomes += [*priced["action"], *priced["limited_by"]]
    everything = {
        "refused",
        "raise",
        "cut",
        "hold",
        "test",
        "max_change",
        "stay_in_range",
        "min_margin",
        "endings",
        "require",
        "same_price",
    }
    assert everything <= set(outcomes)


@pytest.mark.usefixtures("without_costs")
@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize("endings", [[0.29, 0.49, 0.79, 0.99], None])
def test_small_cases_equal_a_brute_force_search(cross, endings):
    results, compared = fitted(cross), 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        frame = today(rng, 4, zones=3)
        rules = {
            key: value
            for key, value in random_rules(rng, require="expected").items()
            if key not in ("endings", "round_to")
        }
        rules |= {"endings": endings} if endings else {"round_to": 1e-11}
        try:
            priced = orthopanel.price(results, frame, **COLUMNS, rules=rules).frame
        except DataError:
            continue
        zones, options = zones_of(frame, rules), []
        for rows in zones:
            grid = (
                np.arange(50, 900) / 100
                if endings
                else rows["price"][0] * np.linspace(1 - rules["max_change"], 1 + rules["max_change"], 15)
            )
            options.append(
                [
                    *grid[allowed(rows, rules, grid)],
                    *([rows["price"][0]] if may_hold(rows, rules) else []),
                ]
            )
        if not all(options):
            continue
        combinations = np.array(list(product(*options)))
        plans = np.empty((len(combinations), frame.height))
        for rows, prices in zip(zones, combinations.T, strict=True):
            plans[:, rows["index"]] = prices[:, None]
        best, ours = (
            earned(priced, plans, rules["objective"]).max(),
            earned(priced, priced["new_price"].to_numpy(), rules["objective"]),
        )
        assert ours == pytest.approx(best, rel=1e-10) if endings else ours >= best * (1 - 1e-10), (
            seed,
            rules,
        )
        compared += 1
    assert compared >= 30


def one_row(group, price=3.0, cost=2.0, **others):
    return pl.DataFrame({"group": group, "price": price, "units": 10.0, "cost": cost, **others})


def test_the_free_optimum_is_the_textbooks():
    row = orthopanel.price(
        fitted(), one_row("c", cost=2.1), **COLUMNS, rules={"require": "expected"}
    ).frame.row(0, named=True)
    assert row["new_price"] == pytest.approx(2.1 * row["elasticity"] / (1 + row["elasticity"]), rel=1e-6)
    assert (row["action"], row["limited_by"]) == ("raise", None)


@pytest.mark.parametrize(
    ("row", "rules", "expected"),
    [
        (one_row("a"), {}, (3.3, "raise", "max_change")),
        (one_row("d", cost=1.0), {"max_change": "5%"}, (2.85, "cut", "max_change")),
        (one_row("a", price=7.0), {}, (7.0, "hold", "stay_in_range")),
        (one_row("a", price=7.0), {"stay_in_range": False}, (7.7, "raise", "max_change")),
        (one_row("d", cost=2.0), {"min_margin": 0.36}, (3.125, "raise", "min_margin")),
        (one_row("c", cost=2.15), {"endings": [0.19, 0.49]}, (3.19, "raise", "endings")),
        (one_row("c", cost=2.0), {}, (3.0, "test", "require")),
        (one_row("a"), {"lock": "price = 3"}, (3.0, "hold", "lock")),
        (one_row("c", cost=2.03), {"min_change": "8%", "require": "expected"}, (3.0, "test", "min_change")),
        (one_row("a"), {"max_changes": 0}, (3.0, "hold", "max_changes")),
        (one_row("a"), {"max_index_change": "5%", "round_to": 0.01}, (3.15, "raise", "max_index_change")),
        (one_row("a"), {"max_units_loss": 0}, (3.0, "hold", "max_units_loss")),
    ],
)
def test_each_rule_is_named_when_it_binds(row, rules, expected):
    priced = orthopanel.price(fitted(noise=0.6), row, **COLUMNS, rules=rules).frame
    assert priced["new_price", "action", "limited_by"].row(0) == expected


def test_a_price_is_tested_only_if_knowing_more_could_pay():
    """Both rows are at the best price by their estimate."""
    for noise, action in ((0.15, "hold"), (6.0, "test")):
        elasticity = effect(fitted(noise=noise), "c")["estimate"]
        rows = pl.concat([one_row("c", cost=3 * (1 + 1 / elasticity)), one_row("unknown")])
        assert orthopanel.price(fitted(noise=noise), rows, **COLUMNS).frame["action"].to_list() == [
            action,
            "test",
        ]


def test_a_cut_that_only_takes_sales_from_a_sister_is_not_made():
    pair = pl.concat([one_row("c", cost=1.8, market=0)] * 2)
    alone, sisters = (
        orthopanel.price(each, pair, **COLUMNS).frame for each in (fitted(), fitted(cross=True))
    )
    assert alone["action"].to_list() == ["cut"] * 2 and sisters["action"].to_list() == ["raise"] * 2


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"max_chang": 0.1}, "Did you mean 'max_change'"),
        ({"max_change": 10}, "max_change"),
        ({"endings": [99]}, "endings"),
        ({"endings": 0.99, "round_to": 0.05}, "contradict"),
        ({"min_margin": 0.6}, r"row 1 \(group=a\).*min_margin needs 5 or more, and max_change allows 3.3"),
        ({"same_price": "zone"}, "no column 'zone'"),
    ],
)
def test_bad_rules_are_refused(rules, message):
    with pytest.raises((ConfigError, DataError), match=message):
        orthopanel.price(fitted(), one_row("a"), **COLUMNS, rules=rules)
