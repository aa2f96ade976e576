"""What an analyst would run instead: pyfixest's within regression for each category of the scanner panel.

python benchmarks/within_by_group.py FILE [poisson]
"""

import json
import sys

import polars as pl
import pyfixest

UNIT = ["product", "store", "channel"]
IS_POISSON = sys.argv[2:] == ["poisson"]
OUTCOME = "sold" if IS_POISSON else "units"

rows = (
    pl.read_parquet(sys.argv[1], columns=[*UNIT, "category", "week", "promotion", "price", OUTCOME])
    .sort(*UNIT, "week")
    .select(
        "category",
        "week",
        "promotion",
        unit=pl.struct(UNIT).rle_id(),
        y=pl.col(OUTCOME) if IS_POISSON else pl.col(OUTCOME).log(),
        p=pl.col("price").log(),
    )
    .with_columns(pl.col("y", "p").shift().name.suffix("_lag"))
    .filter(pl.col("unit") == pl.col("unit").shift(), pl.col("week").diff() == 1)
)
estimate, formula = pyfixest.feols, "y ~ p + p_lag + y_lag + promotion | unit"
if IS_POISSON:
    rows = rows.with_columns(pl.col("y_lag").clip(1).log(), was_zero=(pl.col("y_lag") == 0).cast(pl.Float64))
    estimate, formula = pyfixest.fepois, "y ~ p + p_lag + y_lag + was_zero + promotion | unit"
# Splitting the rows beforehand is quicker than pyfixest's own `split`.
fits = [
    (
        part.height,
        estimate(
            formula,
            part.drop("category").to_pandas(),
            vcov={"CRV1": "week"},
            copy_data=False,
            lean=True,
        ),
    )
    for part in rows.partition_by("category")
]
print(json.dumps({"estimate": sum(count * fit.coef()["p"] for count, fit in fits) / rows.height}))
