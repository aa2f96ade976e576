"""Small runs of every kind, and a way to read their reports without a browser."""

import copy
import html
import re
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

import orthopanel
from orthopanel.report import render_prices, render_report
from orthopanel.results import Results
from orthopanel.simulation.retailer import Retailer
from pricing import shops

SAMPLE = Path(__file__).parents[2] / "sample_data" / "grocery.parquet"
FORMAT_1 = Path(__file__).parents[1] / "stored_runs" / "format-1" / "run"
HOSTILE = [
    "<script>window.attacked = 1</script>",
    '"><img src=x onerror="window.attacked = 1">',
    "</title></text></svg>{{ 7 * 7 }} &amp; ]]>",
    "nul\x00 escape\x1b line\nbreak \u202e\uffff",
    "W" * 3000,
    "乳製品と卵" * 12,
    "منتجات الألبان والبيض " * 5,
    "Молочные ЖШЩ продукты " * 5,
    "🥛🧀" * 30,
    "Z" + "\u0301" * 40 + "algo",
    "../../up",
    "=1+1",
]


def panel(groups=4, units=48, periods=24, scale=1.0, names=None):
    """The effect of p on y is −1, and −2 in the first group. Along x it rises by 0.5 in `y_along`."""
    random = np.random.default_rng(0)
    unit, time = np.repeat(np.arange(units), periods), np.tile(np.arange(periods), units)
    x, z, shock, noise = random.normal(size=(4, len(unit)))
    level = random.normal(size=units)[unit]
    p = 0.5 * z + level + shock
    names = names or [f"g{k:03d}" for k in range(groups)]
    group = unit % len(names)
    rest = z + level + 0.5 * noise
    y = rest - (1 + (group == 0)) * p
    treated = (shock + 0.5 * z > 0).astype(float)
    return pl.DataFrame(
        {
            "unit": unit,
            "time": time,
            "group": [names[k] for k in group],
            "top": [f"t{k % 2}" for k in group],
            "region": unit // 3,
            "x": x,
            "z": z,
            "p": p,
            "y": y * scale,
            "y_flat": rest - p,
            "y_along": rest + (0.5 * x - 1) * p,
            "y_unrelated": rest,
            "treated": treated,
            "y_treated": rest + 2 * treated,
            "price": np.exp(p),
            "sales": np.exp(y),
            "w": random.uniform(1, 2, len(unit)),
        }
    )


def fit(frame=None, learner=None, **sections):
    config = {
        "data": {"unit": "unit", "time": "time"},
        "model": {"outcome": "y", "treatment": "p", "heterogeneity": "group", "controls": "z"},
        "inference": {"draws": 500},
    }
    for name, settings in sections.items():
        config[name] = config.get(name, {}) | settings
    return orthopanel.fit(panel() if frame is None else frame, config, learner=learner)


def edited(results, **tables):
    """The same run with some tables replaced, for sizes and gaps that would be slow to produce."""
    return Results(copy.deepcopy(results.summary), lambda name: tables.get(name, results.item(name)))


def _sample(**model):
    data = {
        "unit": "product",
        "time": "week",
        "derive": {"log_units": "ln(units)", "log_price": "ln(price)"},
        "lags": {"log_units": 1, "log_price": 1},
    }
    model |= {"outcome": "log_units", "treatment": "log_price"}
    return orthopanel.fit(pl.read_parquet(SAMPLE), {"data": data, "model": model})


def _hostile():
    outcome, treatment, by, modifier, time = (HOSTILE[k] for k in (0, 1, 2, 5, 7))
    frame = panel(names=HOSTILE).rename({"y": outcome, "p": treatment, "group": by, "x": modifier})
    return fit(
        frame.rename({"time": time.strip()}),
        data={"time": time.strip()},
        model={
            "outcome": outcome,
            "treatment": treatment,
            "hierarchy": [by, "top"],
            "heterogeneity": modifier,
        },
        inference={"contrasts": {HOSTILE[0]: {"effects": {"overall": 1}}}},
    )


def _with_columns(count, prefix, frame):
    values = np.random.default_rng(1).normal(size=(count, frame.height))
    columns = [pl.Series(f"{prefix}{k}", each) for k, each in enumerate(values)]
    return frame.with_columns(columns), [column.name for column in columns]


def _many_modifiers():
    frame, names = _with_columns(119, "m", panel())
    return fit(frame, model={"outcome": "y_along", "heterogeneity": [*names, "x"]})


def _many_treatments():
    frame, names = _with_columns(39, "d", panel())
    return fit(frame, model={"treatment": ["p", *names], "heterogeneity": []})


def _more_coefficients_than_rows():
    frame, names = _with_columns(130, "m", panel(units=6, periods=20, groups=3))
    return fit(frame, model={"heterogeneity": ["group", *names]}, debias={"method": "ridge"})


def _nothing_known():
    results = run("modifiers")
    numbers = pl.col(pl.Float64)
    blank = {
        name: results.item(name).with_columns(
            pl.when(False).then(numbers).name.keep(), note=pl.lit("unknown")
        )
        for name in ("effects", "coefficients", "differences")
    }
    results = edited(results, curves=results.curves.clear(), **blank)
    results.summary["heterogeneity_test"] = []
    return results


def _no_errors():
    results = run("groups")
    inferred = pl.col("std_error", "p_value", "p_adjusted", "ci_low", "ci_high", "band_low", "band_high")
    blank = {
        name: results.item(name).with_columns(pl.when(False).then(inferred).name.keep())
        for name in ("effects", "coefficients", "differences")
    }
    results = edited(results, **blank)
    results.summary["heterogeneity_test"] = []
    return results


def _vast():
    results, random = run("groups"), np.random.default_rng(2)
    shift = pl.Series(random.standard_cauchy(5000))
    moved = pl.col("lasso", "ols", "estimate", "ci_low", "ci_high", "band_low", "band_high") + shift
    effects, differences = (
        table[[-1] * 5000].with_columns(moved, group=pl.Series([f"item {k}" for k in range(5000)]))
        for table in (results.effects, results.differences)
    )
    results = edited(
        results,
        effects=pl.concat([results.effects[:1], effects]),
        differences=differences,
        unit_effects=pl.DataFrame({name: random.normal(size=200_000) for name in ("p_effect", "y_effect")}),
    )
    results.summary["groups"] = {"group": 5000}
    return results


def _promotions():
    sales = Retailer(items=12, categories=2, stores=2, weeks=60).draw(np.random.default_rng(0)).sales
    data = {"unit": ["store", "item"], "time": "week", "derive": {"log_units": "ln(units)"}}
    data["promotions"] = {"price": "price", "flags": ["display"]}
    model = {"outcome": "log_units", "treatment": ["log_regular_price", "log_discount"]}
    sales = sales.with_columns(display=pl.col("week") % 17 == pl.col("store"))
    return fit(sales, data=data, model=model | {"heterogeneity": "category", "controls": []})


def _frozen_price():
    return panel().with_columns(p=pl.when(pl.col("group") == "g002").then(1.0).otherwise("p"))


LOGS = {"derive": {"log_sales": "ln(sales)", "log_price": "ln(price)"}}
KINDS = {
    "groups": fit,
    "sample": lambda: _sample(heterogeneity="department"),
    "one group": lambda: fit(panel(groups=1)),
    "400 groups": lambda: fit(
        panel(groups=400, units=400),
        model={"hierarchy": ["top", "group"], "heterogeneity": [], "group_slopes": False},
    ),
    "5,000 groups and 200,000 units": _vast,
    "no heterogeneity": lambda: fit(model={"heterogeneity": []}),
    "equal effects": lambda: fit(model={"outcome": "y_flat"}),
    "no effect": lambda: fit(model={"outcome": "y_unrelated"}),
    "logs": lambda: fit(data=LOGS, model={"outcome": "log_sales", "treatment": "log_price"}),
    "modifiers": lambda: fit(model={"outcome": "y_along", "heterogeneity": ["group", "z", "x"]}),
    "many modifiers": _many_modifiers,
    "two treatments": lambda: fit(data={"derive": {"p2": "p * p"}}, model={"treatment": ["p", "p2"]}),
    "many treatments": _many_treatments,
    "cross-section": lambda: fit(data={"unit": [], "time": None}),
    "one series": lambda: fit(panel(units=1, periods=300), data={"unit": []}, model={"heterogeneity": "x"}),
    "200 folds": lambda: fit(data={"unit": [], "time": None}, folds={"count": 200}),
    "logit": lambda: fit(
        model={"outcome": "y_treated", "treatment": "treated"}, first_stage={"treatment_link": "logit"}
    ),
    "group lasso": lambda: fit(
        model={"heterogeneity": ["group", "x"], "unit_effects": "sparse"},
        second_stage={"estimator": "group_lasso"},
    ),
    "ols": lambda: fit(second_stage={"estimator": "ols"}),
    "ols is null": _more_coefficients_than_rows,
    "unknown group": lambda: fit(_frozen_price()),
    "nothing known": _nothing_known,
    "no errors": _no_errors,
    "tiny": lambda: fit(panel(scale=1e-14), model={"heterogeneity": ["group", "x"]}),
    "huge": lambda: fit(
        panel(scale=1e14).with_columns(pl.col("x") + 1e9), model={"heterogeneity": ["group", "x"]}
    ),
    "hostile": _hostile,
    "promotions": _promotions,
    "horizons": lambda: fit(model={"horizons": 2}),
    "counts": lambda: fit(
        panel().with_columns(pl.col("sales").floor()),
        data={"derive": {"log_price": "ln(price)"}},
        model={"outcome": "sales", "outcome_link": "log", "treatment": "log_price"},
    ),
    "instrument": lambda: fit(model={"instruments": "treated"}),
    "horizons, two treatments": lambda: fit(model={"horizons": 2, "treatment": ["p", "x"]}),
    "instruments, two treatments": lambda: fit(
        panel().with_columns(x_sign=pl.col("x").sign()),
        model={"treatment": ["p", "x"], "instruments": ["treated", "x_sign"]},
    ),
    "weak instrument": lambda: fit(model={"instruments": "x"}),
}


@cache
def run(kind):
    return KINDS[kind]()


@cache
def files(kind):
    return render_report(run(kind))


@cache
def price_page(rows):
    """A recommendation for rows with hostile names. The noise leaves some prices to be tested."""
    today = shops.today(np.random.default_rng(0), rows).with_columns(
        item=pl.Series([HOSTILE[row % len(HOSTILE)] for row in range(rows)])
    )
    return render_prices(orthopanel.price(shops.fitted(noise=3.0), today, **shops.COLUMNS))


def words(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def section(report, name):
    match = re.search(rf'<section id="{name}">(.*?)</section>', report["report.html"], re.DOTALL)
    return match and words(match[1])


def table(report, name):
    """Each row as header → text."""
    markup = re.search(rf'id="{name}".*?<table>(.*?)</table>', report["report.html"], re.DOTALL)[1]
    headers, *rows = (
        [words(cell) for cell in re.findall(r"<t[hd] [^>]*>(.*?)</t[hd]>", row)]
        for row in re.findall(r"<tr.*?</tr>", markup, re.DOTALL)
    )
    return [dict(zip(headers, row, strict=True)) for row in rows]


def parsed(text):
    return float(text.replace("−", "-").replace(",", ""))
