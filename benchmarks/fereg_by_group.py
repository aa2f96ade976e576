"""What an analyst in a hurry would run instead: fereg's regression for each group of the scanner panel.

    python benchmarks/fereg_by_group.py FILE GROUP EFFECTS

EFFECTS is `unit` or `unit + week`. Inside one group's regression, week effects are group × week effects. The
lags, the control and the clusters are those of the panel's config. It prints each group's estimate and error.
"""

import json
import sys

import fereg
import polars as pl

UNIT = ["product", "store", "channel"]
FILE, GROUP, EFFECTS = sys.argv[1:]

rows = (
    pl.read_parquet(FILE, columns=[*UNIT, GROUP, "week", "promotion", "price", "units"])
    .sort(*UNIT, "week")
    .select(
        GROUP,
        "week",
        "promotion",
        unit=pl.struct(UNIT).rle_id(),
        y=pl.col("units").log(),
        p=pl.col("price").log(),
    )
    .with_columns(pl.col("y", "p").shift().name.suffix("_lag"))
    .filter(pl.col("unit") == pl.col("unit").shift(), pl.col("week").diff() == 1)
)
found = {}
for (group,), part in rows.partition_by(GROUP, as_dict=True, include_key=False).items():
    fit = fereg.feols(
        f"y ~ p + p_lag + y_lag + promotion | {EFFECTS}",
        part,
        vcov={"CRV1": "week"},
        copy_data=False,
        lean=True,
    )
    found[str(group)] = [fit.coef()["p"], fit.se()["p"]]
print(json.dumps(found))
