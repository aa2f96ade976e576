"""The regressions of `within_by_group.py` with no tuning: in pandas, with `split`.

python benchmarks/within_by_group_plain.py FILE
"""

import json
import sys

import numpy as np
import pandas as pd
import pyfixest

UNIT = ["product", "store", "channel"]

rows = pd.read_parquet(sys.argv[1], columns=[*UNIT, "category", "week", "promotion", "price", "units"])
rows = pd.DataFrame(
    {
        "unit": rows.groupby(UNIT).ngroup(),
        "y": np.log(rows["units"]),
        "p": np.log(rows["price"]),
        **{name: rows[name] for name in ("category", "week", "promotion")},
    }
).sort_values(["unit", "week"])
earlier = rows.groupby("unit")[["y", "p", "week"]].shift()
rows = rows.assign(y_lag=earlier["y"], p_lag=earlier["p"])[rows["week"] - earlier["week"] == 1]
fits = pyfixest.feols(
    "y ~ p + p_lag + y_lag + promotion | unit", rows, vcov={"CRV1": "week"}, split="category"
).to_list()
sizes = [len(fit.resid()) for fit in fits]
print(json.dumps({"estimate": np.average([fit.coef()["p"] for fit in fits], weights=sizes)}))
