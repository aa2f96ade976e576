"""Inputs that must give the result of the clean one."""

import datetime as dt
from decimal import Decimal
from functools import cache

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

import orthopanel
from small_panels import assert_same_results, fit, make_panel, settings

PANEL = make_panel(units=20, periods=30, gaps=0.04)


@cache
def clean():
    return fit(PANEL)


def run_on(path, **sections):
    config = settings(**sections)
    config["data"]["path"] = str(path)
    file = path.parent / "config.yaml"
    file.write_text(yaml.safe_dump(config | {"report": False}))
    return orthopanel.run(file, output=path.parent / "run")


def month(n):
    return dt.date(2019 + (n + 5) // 12, (n + 5) % 12 + 1, 1)


def iso_week(n):
    return (dt.date(2020, 10, 5) + dt.timedelta(weeks=n)).isocalendar()


TIMES = {
    "dates": (lambda n: dt.date(2020, 1, 6) + dt.timedelta(weeks=n), "1 week"),
    "month starts": (month, "1 month"),
    "month ends": (lambda n: month(n) - dt.timedelta(days=1), "1 month"),
    "year and month": (lambda n: month(n).year * 100 + month(n).month, "1 month"),
    "iso weeks": (lambda n: f"{iso_week(n).year}-W{iso_week(n).week:02d}", "1 week"),
    "quarters": (lambda n: f"{2015 + n // 4}Q{n % 4 + 1}", "1 quarter"),
    "every fifth year": (lambda n: 1850 + 5 * n, "5"),
    "days": (lambda n: dt.datetime(2021, 3, 15) + dt.timedelta(days=n), "1 day"),
}


@pytest.mark.parametrize("name", TIMES)
def test_spellings_of_time(name):
    spell, step = TIMES[name]
    week = pl.Series("week", [spell(n) for n in PANEL["week"]])
    results = fit(PANEL.with_columns(week.dt.replace_time_zone("Europe/Berlin") if name == "days" else week))
    assert_same_results(results, clean())
    assert results.summary["time"]["step"].startswith(step)
    assert results.residuals["week"].dtype.base_type() == week.dtype.base_type()


UNITS = {
    "leading zeros": lambda unit: pl.Series([f"{'0' * (n % 4)}{n // 4 + 1}" for n in unit]),
    "categorical": lambda unit: unit.cast(pl.String).cast(pl.Categorical),
    "binary": lambda unit: pl.Series([bytes([255, n]) for n in unit]),
    "floats": lambda unit: unit + 0.5,
    "huge": lambda unit: unit.cast(pl.UInt64) + 2**63,
}


@pytest.mark.parametrize("name", UNITS)
def test_spellings_of_units(name):
    results = fit(PANEL.with_columns(unit=UNITS[name](PANEL["unit"])))
    assert_same_results(results, clean())
    assert results.summary["units"] == 20


def test_a_unit_of_several_columns():
    frame = PANEL.with_columns(store=pl.col("unit") // 5, item=(pl.col("unit") % 5).cast(pl.String))
    results = fit(frame, data={"unit": ["store", "item"]})
    assert_same_results(results, clean())
    assert results.residuals.columns == ["store", "item", "week", "fold", "p_residual", "y_residual"]


@pytest.mark.parametrize(
    "kind", [pa.float32(), pa.float16(), pa.uint8(), pa.decimal128(9, 3), pa.bool_()], ids=str
)
def test_narrow_column_types(kind, tmp_path):
    whole = (PANEL["z"] > 0).cast(pl.Int64) if kind == pa.bool_() else (PANEL["z"] * 20 + 100).cast(pl.Int64)
    frame = PANEL.with_columns(z=whole)
    values = pa.array([Decimal(n) for n in whole]) if pa.types.is_decimal(kind) else pa.array(whole.to_list())
    table = frame.drop("z").to_arrow().append_column("z", values.cast(kind))
    pq.write_table(table, tmp_path / "panel.parquet")
    # In a narrow type this would wrap around or overflow.
    sections = {"data": {"derive": {"scaled": "z * 1000 - 90000"}}, "model": {"controls": ["x", "scaled"]}}
    assert_same_results(run_on(tmp_path / "panel.parquet", **sections), fit(frame))


def test_int96_times(tmp_path):
    frame = PANEL.with_columns(week=pl.datetime(2020, 1, 1) + pl.duration(weeks="week"))
    pq.write_table(frame.to_arrow(), tmp_path / "panel.parquet", use_deprecated_int96_timestamps=True)
    assert_same_results(run_on(tmp_path / "panel.parquet"), clean())


WRITERS = {
    "panel.csv": lambda path: path.write_text(PANEL.write_csv(separator=";", decimal_comma=True), "utf-16"),
    "titled.csv": lambda path: path.write_text(
        "\ufeffWeekly sales\n\n" + PANEL.write_csv() + "\n\n", "utf-8"
    ),
    "panel.tsv.gz": lambda path: PANEL.to_pandas().to_csv(path, sep="\t", index=False),
    "panel.arrow": PANEL.write_ipc,
    "panel.xlsx": lambda path: PANEL.to_pandas().to_excel(path, index=False),
    "panel.dta": lambda path: (
        PANEL.to_pandas().astype({"group": "category"}).to_stata(path, write_index=False)
    ),
    "hive": lambda path: PANEL.sample(fraction=1, shuffle=True, seed=0).write_parquet(
        path, partition_by="group"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert_same_results(run_on(tmp_path / name), clean())


@pytest.mark.parametrize("convert", [pl.DataFrame.to_pandas, pl.DataFrame.to_arrow, pl.DataFrame.lazy])
def test_kinds_of_frame(convert):
    assert_same_results(fit(convert(PANEL)), clean())


def test_awkward_column_names():
    names = {
        "unit": "fold",
        "week": "Année fiscale",
        "x": "a:b",
        "z": " Shelf Space ",
        "y": "row",
        "p": "prix (€)",
    }
    config = {
        "data": {
            "unit": "fold",
            "time": "Année fiscale",
            "lags": {"row": 1, "prix (€)": 1},
            "derive": {"s": '"shelf space"'},
        },
        "model": {
            "outcome": "row",
            "treatment": "prix (€)",
            "heterogeneity": "GROUP",
            "controls": ["a:b", "s"],
        },
        "inference": {"draws": 500},
    }
    results = orthopanel.fit(PANEL.rename(names), config)
    np.testing.assert_allclose(
        results.effects["estimate", "band_low"], clean().effects["estimate", "band_low"]
    )
    assert results.residuals.columns == [
        "fold_",
        "Année fiscale",
        "fold",
        "prix (€)_residual",
        "row_residual",
    ]
    assert any("' Shelf Space '" in note["message"] for note in results.summary["notes"])


@pytest.mark.parametrize("unit_effects", ["fixed", "sparse", "none"])
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-9, 0), (1, 1e9)])
def test_a_control_in_other_units(unit_effects, scale, shift):
    # Eighths, so that adding 10⁹ rounds nothing away.
    frame, model = PANEL.with_columns((pl.col("x") * 8).round() / 8), {"unit_effects": unit_effects}
    moved = frame.with_columns(pl.col("x") * scale + shift)
    assert_same_results(fit(moved, model=model), fit(frame, model=model), 1e-8)


@pytest.mark.parametrize(
    "extra", [pl.col("x"), 3 - 2 * pl.col("z"), pl.lit(0.1), pl.lit("same"), pl.col("group") + "!"], ids=str
)
@pytest.mark.parametrize("seed", range(3))
def test_a_duplicated_or_constant_control(extra, seed):
    frame = make_panel(seed)
    assert_same_results(
        fit(frame.with_columns(extra=extra), model={"controls": ["x", "z", "extra"]}), fit(frame)
    )


def test_weights_are_relative():
    weighted = fit(PANEL, data={"weight": "w"})
    assert_same_results(fit(PANEL.with_columns(pl.col("w") * 1000), data={"weight": "w"}), weighted)
    assert_same_results(fit(PANEL.with_columns(w=7), data={"weight": "w"}), clean())
    assert weighted.effects["estimate"][0] != clean().effects["estimate"][0]
