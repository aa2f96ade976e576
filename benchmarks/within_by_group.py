"""What an analyst would run instead: pyfixest's within regression for each category of the scanner panel.

python benchmarks/within_by_group.py FILE
"""

import json
import sys

import polars as pl
import pyfixest

UNIT = ["product", "store", "channel"]

rows = (
    pl.read_parquet(sys.argv[1], columns=[*UNIT, "category", "week", "promotion", "price", "units"])
    .sort(*UNIT, "week")
    .select(
        "category",
        "week",
        "promotion",
        unit=pl.struct(UNIT).rle_id(),
        y=pl.col("units").log(),
        p=pl.col("price").log(),
    )
    .with_columns(pl.col("y", "p").shift().name.suffix("_lag"))
    .filter(pl.col("unit") == pl.col("unit").shift(), pl.col("week").diff() == 1)
)
# Splitting the rows beforehand is quicker than pyfixest's own `split`.
fits = [
    (
        part.height,
        pyfixest.feols(
            "y ~ p + p_lag + y_lag + promotion | unit",
            part.drop("category").to_pandas(),
            vcov={"CRV1": "week"},
            copy_data=False,
            lean=True,
        ),
    )
    for part in rows.partition_by("category")
]
print(json.dumps({"estimate": sum(count * fit.coef()["p"] for count, fit in fits) / rows.height}))
