"""The rules that tie rows together, against a check of every pair of rows and a search of every plan."""

import os
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import optimize

import orthopanel
from orthopanel import ConfigError, DataError
from orthopanel.pricing import planning
from orthopanel.pricing.closure import Closure
from orthopanel.pricing.links import Links
from orthopanel.report import render_prices
from pricing.shops import COLUMNS, OWN, earned, fitted

ENDINGS = [0.19, 0.49, 0.79, 0.99]
GAP = {"within": "family", "cheaper": "brand = 'Own'", "dearer": "brand <> 'Own'"}
FREELY = {"require": "expected", "stay_in_range": False}


def shelf(rng, rows, families):
    """Prices often tie, and own brands are mostly the cheaper ones."""
    is_own = rng.random(rows) < 0.3
    price = rng.choice([2.79, 2.99, 3.19, 3.25, 3.49], rows) - 0.3 * is_own * (rng.random(rows) < 0.9)
    return pl.DataFrame(
        {
            "row": np.arange(rows),
            "group": rng.choice(list(OWN), rows),
            "market": np.arange(rows) // 3,
            "family": rng.integers(0, families, rows),
            "zone": rng.integers(0, 2 * rows, rows),
            "brand": np.where(is_own, "Own", "Other"),
            "price": price.round(2),
            "units": rng.uniform(1, 50, rows),
            "cost": price * rng.uniform(0.5, 0.88, rows),
        }
    )


def draw_rules(rng, rows):
    optional = {
        "keep_order": "family",
        "gaps": [GAP | {"at_least": float(rng.choice([0.0, 0.03, 0.1]))}],
        "lock": "row % 7 = 3",
        "min_change": float(rng.choice([0.02, 0.07])),
        "max_changes": int(rng.integers(rows // 3, rows)),
        "max_index_change": float(rng.choice([0.005, 0.03])),
        "max_units_loss": float(rng.choice([0.0, 0.03])),
        "min_margin": 0.15,
        "same_price": "zone",
    }
    chosen = {rule: value for rule, value in optional.items() if rng.random() < 0.5}
    return FREELY | {"max_change": 0.15} | chosen


def kept(rows, rules, plans, is_held=None):
    """For each plan, a row of prices: whether it keeps every rule. `rows` has the elasticities."""
    old, free = rows["price"].to_numpy(), np.ones(rows.height, bool) if is_held is None else ~is_held
    step, moved, tiny = plans / old - 1, plans != old, 1e-9
    units, ok = rows["units"].to_numpy(), (np.abs(step) <= rules["max_change"] + tiny) & (free | ~moved)
    ok &= ~moved | (np.abs(step) >= rules.get("min_change", 0) - tiny)
    ok &= ~moved | np.isin((plans % 1).round(9), rules.get("endings", np.arange(100) / 100))
    if "lock" in rules:
        ok &= ~moved | (rows["row"].to_numpy() % 7 != 3)
    if "min_margin" in rules:
        ok &= ~free | (1 - rows["cost"].to_numpy() / plans >= rules["min_margin"] - tiny)
    ok, is_own = ok.all(axis=1), (rows["brand"] == "Own").to_numpy()
    family, zone = (np.equal.outer(*[rows[name].to_numpy()] * 2) for name in ("family", "zone"))
    pairs = {
        "keep_order": (family & np.less.outer(old, old), 1.0),
        "gaps": (family & np.outer(is_own, ~is_own), 1 - rules.get("gaps", [{}])[0].get("at_least", 0)),
        "same_price": (zone, 1.0),
    }
    for rule in pairs.keys() & rules.keys():
        lower, upper = np.nonzero(pairs[rule][0] & np.logical_or.outer(free, free))
        ok &= (plans[:, lower] <= pairs[rule][1] * plans[:, upper] + tiny).all(axis=1)
    ok &= moved.sum(axis=1) <= rules.get("max_changes", np.inf)
    ok &= np.abs(step @ (units * old)) <= (rules.get("max_index_change", 1) + tiny) * (units @ old)
    return ok & (earned(rows, plans, "units") >= (1 - rules.get("max_units_loss", 1) - tiny) * units.sum())


def every_plan(rows):
    points = np.add.outer(np.arange(1, 5), ENDINGS).ravel().round(2)
    options = [np.union1d(price, points[abs(points / price - 1) < 0.151]) for price in rows["price"]]
    return np.stack(np.meshgrid(*options), axis=-1).reshape(-1, rows.height)


@pytest.mark.usefixtures("without_costs")
@pytest.mark.parametrize("cross", [False, True])
def test_small_cases_equal_brute_force_and_a_refusal_means_that_no_plan_exists(cross):
    refused = 0
    for seed in range(24):
        rng = np.random.default_rng(seed)
        rows, rules = shelf(rng, 6, 2), draw_rules(rng, 6) | {"endings": ENDINGS}
        rows, plans = orthopanel.price(fitted(cross), rows, **COLUMNS, change=0).frame, every_plan(rows)
        plans = plans[kept(rows, rules, plans)]
        if not len(plans):
            refused += 1
            with pytest.raises(DataError, match=r"In row \d.*the rules contradict each other"):
                orthopanel.price(fitted(cross), rows, **COLUMNS, rules=rules)
            continue
        prices = orthopanel.price(fitted(cross), rows, **COLUMNS, rules=rules)
        ours = prices.frame["new_price"].to_numpy()
        assert kept(rows, rules, ours[None]).item(), (seed, rules)
        assert earned(rows, ours) == pytest.approx(earned(rows, plans).max(), rel=1e-9), (seed, rules)
        assert prices.summary["best_possible"]["proven"] and prices.summary["best_possible"]["gap"] < 1e-6
    assert 2 < refused < 16


@pytest.mark.usefixtures("without_costs")
@pytest.mark.parametrize("cross", [False, True])
def test_no_rule_is_broken_in_longer_lists_and_conflicts_are_held(cross):
    limited_by, held = set(), 0
    for seed in range(16):
        rng = np.random.default_rng(seed)
        count = int(rng.choice([25, 120]))
        rules = draw_rules(rng, count) | {
            "on_conflict": "hold",
            "require": rng.choice(["certain", "expected"]),
        }
        rules |= {"endings": ENDINGS} if seed % 3 else {}
        prices = orthopanel.price(fitted(cross, 1.5), shelf(rng, count, count // 12), **COLUMNS, rules=rules)
        rows, is_held = prices.frame, prices.frame["flag"].str.starts_with("held").fill_null(False).to_numpy()
        assert kept(rows, rules, rows["new_price"].to_numpy()[None], is_held).item(), (seed, rules)
        assert prices.summary["rows_held"] == is_held.sum()
        if rules["require"] == "certain" and not (
            cross or {"gaps", "min_margin", "same_price"} & rules.keys()
        ):
            assert rows["profit_change_low"].min() > -1e-9
        limited_by, held = limited_by | set(rows["limited_by"]), held + is_held.any()
    assert limited_by >= {"keep_order", "gaps", "lock", "max_changes", "max_index_change", "max_units_loss"}
    assert held > 2


@pytest.mark.parametrize("seed", range(5))
def test_the_cut_equals_the_linear_program_on_any_values_and_circles(seed):
    rng, zones, labels = np.random.default_rng(seed), 30, 6
    prices = np.sort(rng.uniform(1, 2, (zones, labels)), axis=1)
    prices[:, 0] = 0.9
    lower, upper = rng.integers(0, zones, (2, 45))
    links = Links(zones, zones, lower, upper, np.ones(45), np.full(45, "keep_order"))
    closure = Closure(np.arange(zones + 1) * labels, prices.ravel(), links)
    # For each level of a lower price: the chance of reaching it is at most that of the upper price.
    rows = np.zeros((45, labels, zones, labels))
    for link, (low, up) in enumerate(zip(lower, upper, strict=True)):
        rows[link, :, low] += prices[low] >= prices[low][:, None]
        rows[link, :, up] -= prices[up] >= prices[low][:, None]
    rows, one_each = rows.reshape(-1, prices.size), np.kron(np.eye(zones), np.ones(labels))
    for values in rng.normal(size=(3, prices.size)):
        best = optimize.linprog(-values, rows, np.zeros(len(rows)), one_each, np.ones(zones))
        chosen = closure.best(values)
        assert values[chosen].sum() == pytest.approx(-best.fun)
        assert not links.are_broken(prices.ravel()[chosen]).any()


class Matrix:
    """Cross-price effects pair by pair, without error."""

    def __init__(self, effects, market):
        self.market, self.on_units, self.on_sum = market, effects.__matmul__, effects.T.__matmul__
        self.margin_on_units = self.margin_on_sum = np.zeros_like


@pytest.mark.usefixtures("without_costs")
def test_the_search_knows_cross_effects_only_through_their_matrix(monkeypatch):
    """With substitutes and complements, and too many rows to try every plan, no single move gains."""
    rng, rows, make = np.random.default_rng(0), shelf(np.random.default_rng(0), 40, 4), planning._sales
    effects = rng.normal(0.03, 0.05, (40, 40)) * (1 - np.eye(40))
    pairs = Matrix(effects, np.zeros(40, int))
    monkeypatch.setattr(planning, "_sales", lambda *given: replace(make(*given), pairs=pairs))
    priced = orthopanel.price(fitted(), rows, **COLUMNS, rules=FREELY | {"max_change": 0.3}).frame
    old, new, units, cost, own = (
        priced[name].to_numpy() for name in ("price", "new_price", "units", "cost", "elasticity")
    )

    def profit(plans):
        return (np.exp(np.log(plans / old) @ (effects + np.diag(own)).T) * (plans - cost)) @ units

    moves = np.vstack([new + step * np.eye(40) for step in (-0.5, -0.03, 0.03, 0.5)])
    gain = profit(new) - profit(old)
    assert priced["profit_change"].sum() == pytest.approx(gain) and gain > 0
    assert profit(moves[(abs(moves / old - 1) <= 0.3).all(axis=1)]).max() < profit(new) + 1e-4 * gain


def test_a_rules_cost_is_what_the_plan_would_gain_without_it():
    rows = shelf(np.random.default_rng(1), 8, 2)
    rules = FREELY | {"keep_order": "family", "lock": "row = 3", "max_changes": 4, "max_units_loss": 0.9}
    prices = orthopanel.price(fitted(), rows, **COLUMNS, rules=rules | {"endings": ENDINGS})
    costs, gain = prices.summary["rule_costs"], prices.summary["profit_change"]["estimate"]
    for rule in ("keep_order", "lock", "max_changes", "max_units_loss", "endings"):
        others = {key: value for key, value in (rules | {"endings": ENDINGS}).items() if key != rule}
        freer = orthopanel.price(fitted(), rows, **COLUMNS, rules=others).summary["profit_change"]
        assert costs[rule] == pytest.approx(freer["estimate"] - gain, abs=0.005 * gain), rule
    assert costs["max_units_loss"] == 0 < costs["max_changes"]
    page = render_prices(prices)
    assert "Cost in profit" in page and "No plan that keeps the rules gains more" in page


def test_a_long_list_is_near_its_bound_and_its_costs_come_from_a_sample():
    rows = shelf(np.random.default_rng(0), 6_000, 1_000)
    limits = {"max_changes": 1_500, "max_index_change": 0.002, "max_units_loss": 0.0}
    free, prices = (
        orthopanel.price(fitted(), rows, **COLUMNS, rules=FREELY | {"keep_order": "family"} | each).summary
        for each in ({key: limits[key] for key in ("max_index_change", "max_units_loss")}, limits)
    )
    gain = prices["profit_change"]["estimate"]
    assert prices["actions"]["raise"] + prices["actions"]["cut"] <= 1_500
    assert abs(prices["index_change"]) <= 0.002 and prices["units_change"]["estimate"] >= -1e-6
    assert gain <= prices["best_possible"]["bound"] < 1.01 * gain and prices["rule_costs_sampled"]
    assert prices["rule_costs"]["max_changes"] == pytest.approx(
        free["profit_change"]["estimate"] - gain, rel=0.2
    )


def test_nothing_that_the_solver_prints_reaches_standard_output(monkeypatch, capfd):
    calls, milp = [], optimize.milp

    def noisy(*arguments, **options):
        calls.append(os.write(1, b"debugging"))
        return milp(*arguments, **options)

    monkeypatch.setattr(optimize, "milp", noisy)
    orthopanel.price(fitted(), pair(2.0, 3.0), **COLUMNS, rules={"max_index_change": 0.03, "round_to": 0.05})
    os.write(1, b"ours")
    assert calls and capfd.readouterr().out == "ours"


def pair(own, other):
    rows = {
        "family": 1,
        "brand": ["Own", "Other"],
        "group": "a",
        "price": [own, other],
        "units": 1.0,
        "cost": 1.0,
    }
    return pl.DataFrame(rows)


@pytest.mark.parametrize(
    ("rows", "rules", "message"),
    [
        (
            pair(3.1, 3.0),
            {"keep_order": "family"},
            r"gaps and keep_order, .* row 1 .* at 3.1, row 2 .* at 3\b",
        ),
        (pair(3.5, 3.0), {}, r"gaps, there is too little room .* row 1 .* 3.15–3.85 by max_change, row 2"),
        (pair(2.9, 3.0), {"lock": "true"}, r"gaps, there is too little room .* 2.9–2.9 by lock"),
        (pair(2.9, 3.0), {"max_changes": 0}, "today's prices break gaps, .* within max_changes: 0"),
    ],
)
def test_rules_that_cannot_all_hold_are_named_with_their_rows_or_held(rows, rules, message):
    rows = pl.concat([rows, pair(2.0, 3.0).with_columns(family=pl.lit(2))], how="vertical_relaxed")
    rules = {"gaps": GAP | {"at_least": "10%"}, "round_to": 0.01, "stay_in_range": False} | rules
    with pytest.raises(DataError, match=rf"In row 1 .* and 1 more, .*{message}"):
        orthopanel.price(fitted(), rows, **COLUMNS, rules=rules)
    prices = orthopanel.price(fitted(), rows, **COLUMNS, rules=rules | {"on_conflict": "hold"})
    assert prices.frame["flag"].str.contains("held: the rules conflict").to_list() == [True, True, None, None]
    is_stuck = bool(rules.keys() & {"lock", "max_changes"})
    assert prices.frame["action"].to_list() == ["hold"] * 2 + ["hold" if is_stuck else "raise"] * 2
    assert "Rows that were held" in render_prices(prices)


def test_only_the_row_that_breaks_a_rule_is_held_and_not_those_in_its_way():
    rows = pl.DataFrame(
        {"family": 1, "group": "d", "price": [3.0, 3.05, 3.1], "units": 1.0, "cost": [2.9, 2.5, 1.0]}
    )
    rules = {"keep_order": "family", "min_margin": 0.1, "lock": "price = 3.1", "on_conflict": "hold"}
    priced = orthopanel.price(fitted(), rows, **COLUMNS, rules=rules).frame
    assert priced["new_price"].to_list() == [3.0, 3.1, 3.1]
    assert priced["flag"].to_list() == [
        "held: the rules conflict: keep_order, min_margin, max_change",
        None,
        None,
    ]


def test_a_gap_that_is_missing_today_is_opened_even_if_that_loses():
    rules = {"gaps": GAP | {"at_least": "20%"}, "round_to": 0.01}
    rows = orthopanel.price(fitted(), pair(2.9, 3.0), **COLUMNS, rules=rules).frame
    assert rows["new_price", "limited_by"].rows() == [(2.64, "gaps"), (3.3, "max_change")]


def test_a_rule_that_concerns_no_row_is_named():
    rules = {"lock": "brand = 'Acme'", "gaps": GAP | {"cheaper": "brand = 'own'"}, "keep_order": "brand"}
    prices = orthopanel.price(fitted(), pair(2.0, 3.0), **COLUMNS, rules=rules)
    assert [each["code"] for each in prices.warnings].count("rule_unused") == 3


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"lock": "brand"}, "rules.lock must be true or false"),
        ({"lock": "suplier = 1"}, "rules.lock.*suplier"),
        ({"keep_order": "famly"}, "no column 'famly'"),
        ({"gaps": [{"cheaper": "price < 3"}]}, "dearer"),
        ({"gaps": [GAP | {"at_least": 10}]}, "at_least"),
        ({"min_change": 0.2}, "above max_change"),
        ({"max_index_change": 0}, "allow a little"),
        ({"max_changes": 0.5}, "max_changes"),
    ],
)
def test_bad_rules_are_refused(rules, message):
    with pytest.raises((ConfigError, DataError), match=message):
        orthopanel.price(fitted(), pair(2.0, 3.0), **COLUMNS, rules=rules)
