"""An expression gives the same values from CSV, Parquet, Stata and a pandas frame, or the same refusal."""

import random
import re
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

from orthopanel import OrthopanelError
from orthopanel.config.inputs import ReadOptions
from orthopanel.config.models import Data
from orthopanel.data.columns.recipe import make_recipe, type_recipe
from orthopanel.data.sources import frame_source, open_source

ROWS = 24


def make_sources(folder, seed):
    """One table, stored as each program would store it."""
    rng = np.random.default_rng(seed)
    holes = rng.random((2, ROWS)) < 0.2
    table = pl.DataFrame(
        {
            "dose": np.where(holes[0], np.nan, rng.integers(-8, 8, ROWS) / 4),
            "k": pl.Series(rng.integers(-3, 12, ROWS), dtype=pl.Int8).set(pl.Series(holes[1]), None),
            "sales": rng.integers(10**9, 2 * 10**9, ROWS),
            "state": [f"{code:02d}" for code in [1, *rng.integers(1, 13, ROWS - 1)]],
            "name": rng.choice(["North", "South", "West"], ROWS),
            "promo": rng.random(ROWS) < 0.5,
            "t": [date(2021, 11, 22) + timedelta(weeks=int(week)) for week in range(ROWS)],
        }
    )
    table.write_parquet(folder / "a.parquet")
    table.write_csv(folder / "a.csv", date_format="%-m/%-d/%Y" if seed % 2 else "%Y-%m-%d")
    frame = table.to_pandas().assign(t=lambda each: pd.to_datetime(each["t"]))
    frame.to_stata(folder / "a.dta", write_index=False, convert_dates={"t": "td"})
    files = {
        kind: open_source(str(folder / f"a.{kind}"), ReadOptions()) for kind in ("csv", "parquet", "dta")
    }
    return files | {"pandas": frame_source(frame.astype({"name": "category"}), ReadOptions())}


GRAMMAR = {
    "date": ["t", "t", "(t + 7)", "(t - k)", "'2022-01-03'", "DATE '2022-02-01'", "date_trunc('month', t)"],
    "text": [
        "name",
        "state",
        "'South'",
        "'06'",
        "upper(name)",
        "(name || k)",
        "left(state, 1)",
        "CAST(dose AS text)",
    ],
    "number": [
        *("dose", "k", "sales", "state", "promo", "dose", "k", "0", "2", "6", "1.0", "0.25", "NULL"),
        *("<part>(<date>)", "<function>(<number>)", "<pair>(<number>, <number>)"),
        *["(<number> <operator> <number>)"] * 3,
    ],
    "any": ["<number>", "<date>", "<text>"],
    "condition": [
        *(f"<{kind}> <comparison> <{kind}>" for kind in ("number", "number", "date", "text", "any")),
        *("<any> IN (<constant>, <constant>)", "<any> IS NULL", "promo"),
        *("(<condition>) AND (<condition>)", "(<condition>) OR NOT (<condition>)"),
    ],
    "expression": [
        *("<number> <operator> <number>", "<pair>(<number>, <number>)", "<condition>", "<condition>"),
        "CASE WHEN <condition> THEN <number> + 0 ELSE <number> + 0 END",
    ],
    "part": ["year", "month", "dayofweek"],
    "function": ["ln", "sqrt", "abs", "floor", "-"],
    "pair": ["coalesce", "power", "greatest", "nullif"],
    "operator": ["+", "-", "*", "/", "%"],
    "comparison": ["=", "<>", "<", ">="],
    "constant": ["6", "1", "10.0", "'06'", "'2022-01-03'"],
}


def draw(kind, rng):
    return re.sub(r"<(\w+)>", lambda found: draw(found[1], rng), rng.choice(GRAMMAR[kind]))


def outcome(source, text):
    """The values, with numbers as floats; or the refusal, less the file's own spelling of a value."""
    data = Data(derive={"z": text})
    try:
        recipe = make_recipe(data, "the table", source.columns)
        recipe.require("k", "")
        recipe, _ = type_recipe(recipe, source, data)
        values = recipe.with_early_columns(source.read(list(recipe.reads.values())))["z"]
    except OrthopanelError as error:
        return type(error), re.sub(r" \(such as [^)]*\)", "", str(error))
    if values.dtype != pl.String:
        values = values.cast(pl.Float64).fill_nan(None).round_sig_figs(12)
    return values.to_list()


@pytest.mark.parametrize("seed", range(2))
def test_values_or_refusals_are_the_same(seed, tmp_path):
    sources, rng, refused = make_sources(tmp_path, seed), random.Random(seed), []
    for _ in range(100):
        text = draw("expression", rng)
        found = {kind: outcome(source, text) for kind, source in sources.items()}
        assert found == dict.fromkeys(found, found["parquet"]), text
        refused.append(isinstance(found["parquet"], tuple))
    assert 0 < np.mean(refused) < 0.3
