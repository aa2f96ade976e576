"""A small seeded panel, and its config."""

import numpy as np
import polars as pl

from orthopanel.simulation.retailer import Retailer

UNITS, PERIODS = 40, 24


def make_panel(seed=0, units=UNITS, periods=PERIODS):
    rng = np.random.default_rng(seed)
    unit, week = np.repeat(np.arange(units), periods), np.tile(np.arange(periods), units)
    x, z, noise, shock = rng.normal(size=(4, units * periods))
    income = rng.normal(size=units)[unit]
    d = 0.6 * x + rng.normal(size=units)[unit] + shock
    y = (1 + 0.5 * (unit % 3) + 0.3 * income) * d + x + 0.3 * z + rng.normal(size=periods)[week] + noise
    columns = {
        "unit": unit,
        "week": week,
        "y": y,
        "d": d,
        "promo": (rng.random(len(d)) < 1 / (1 + np.exp(-x))).astype(int),
        "x": x,
        "z": z,
        "income": income,
        "brand": np.array(["a", "b", "c"])[unit % 3],
        "line": np.char.add("line ", (unit % 6).astype(str)),
        "region": unit % 20,
        "size": rng.uniform(0.5, 2, size=units)[unit],
    }
    return pl.DataFrame(columns).filter(rng.random(len(d)) > 0.03)


def make_drifting_panel():
    """Each unit's outcome and treatment follow a random walk of its own, so the windows come out short."""
    periods = 48
    frame = make_panel(periods=periods)
    walks = np.random.default_rng(1).normal(scale=0.7, size=(UNITS, periods)).cumsum(axis=1)
    drift = pl.Series(walks[frame["unit"], frame["week"]])
    return frame.with_columns(d=pl.col("d") + 0.5 * drift, y=pl.col("y") + 2 * drift)


def make_item_panel():
    """So many items and weeks that their time effects are found by conjugate gradients."""
    return make_panel(units=180, periods=36).with_columns(item=pl.col("unit") % 60)


def make_retail_panel():
    """Prices with promotions and gaps, and the true regular price as `base`."""
    rng = np.random.default_rng(0)
    drawn = Retailer(items=12, categories=2, stores=3, weeks=60, local_changes=0.5).draw(rng)
    return drawn.sales.with_columns(base=drawn.regular).filter(rng.random(drawn.sales.height) > 0.03)


def retail_settings():
    data = {"path": "panel.parquet", "unit": ["store", "item"], "time": "week", "lags": {"log_discount": 2}}
    derive = {"y": "ln(units)", "w": "CASE WHEN on_promotion THEN 0.1 ELSE 1 END"}
    treatments = ["log_regular_price", "log_discount"]
    return base_settings() | {
        "data": data | {"derive": derive, "weight": "w", "promotions": {"price": "price"}},
        "model": {"outcome": "y", "treatment": treatments, "heterogeneity": ["category"], "window": 20},
    }


BY_ITEM = ("model.heterogeneity=[brand]", "model.time_effects=[item]", "data.weight=size")
FEW_AT_ONCE = ("execution.memory_limit=100KB", "execution.partition_rows=2500")


def assert_is_local(results):
    summary = results.summary
    assert isinstance(summary["window"], int) and summary["window"] <= summary["periods"] / 2
    assert summary["group_history"] and summary["diagnostics"]["time_dependence"] is not None


def base_settings():
    return {
        "data": {"path": "panel.parquet", "unit": "unit", "time": "week", "lags": {"y": 1}},
        "model": {
            "outcome": "y",
            "treatment": "d",
            "heterogeneity": ["brand", "income"],
            "controls": ["x", "z"],
        },
        "folds": {"count": 4},
        "inference": {"draws": 200},
        "report": False,
    }


# The rows cannot stay in memory, so they pass through spill files.
STREAMED = ("execution.memory_limit=100KB", "execution.partition_rows=200")
# All that needs sums across partitions.
DEMANDING = (
    "data.others_mean={d: [brand]}",
    "data.weight=size",
    "model.controls=[x, z, d_others]",
    "model.time_effects=true",
    "inference.cluster=[region, week]",
)
# For the drifting panel. Time effects by brand would hold the brands' history, so the groups are the lines.
_BY_COLUMN = ("model.heterogeneity=[line, income]", "model.time_effects=[brand]", "inference.average_by=size")
LOCAL = {
    "defaults": (),
    "time effects by a column": _BY_COLUMN,
    "weighted trends": (*_BY_COLUMN, "model.window=12", "model.local_trends=true", "data.weight=size"),
}
ORDERS = {
    "by unit": lambda frame: frame.sort("unit", "week"),
    "by time": lambda frame: frame.sort("week", "unit"),
    "shuffled": lambda frame: frame.sample(fraction=1, shuffle=True, seed=0),
}
