"""The orange juice model, and one process that fits it with a peer.

python benchmarks/orange_juice.py settings FILE    our config, as JSON
python benchmarks/orange_juice.py econml FILE      the whole job, as a process
python benchmarks/orange_juice.py in-memory FILE   `fit` beside dynpanelai, with the data loaded
"""

import json
import statistics
import sys
import time
from functools import partial

import peers
import polars as pl

SETTINGS = {
    "data": {
        "unit": ["store", "product"],
        "time": "week",
        "derive": {"log_units": "ln(move)", "log_price": "ln(price)"},
        "lags": {"log_units": 1, "log_price": 1},
    },
    "model": {
        "outcome": "log_units",
        "treatment": "log_price",
        "heterogeneity": ["product"],
        "controls": ["deal", "feat"],
    },
}


def timed(estimator, frame: pl.DataFrame, repeats: int) -> dict:
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        results = estimator(frame, SETTINGS)
        times.append(time.perf_counter() - started)
    return {"seconds": statistics.median(times[1:]), "estimate": results.effects["estimate"][0]}


if __name__ == "__main__":
    job, frame = sys.argv[1], pl.read_parquet(sys.argv[2])
    if job == "settings":
        print(json.dumps(SETTINGS | {"data": SETTINGS["data"] | {"path": sys.argv[2]}}))
    elif job == "econml":
        print(
            json.dumps(
                {"estimate": peers.fit_econml(frame, SETTINGS, unit_dummies=True).effects["estimate"][0]}
            )
        )
    else:
        import orthopanel

        # Without its unit means, dynpanelai is at its fastest.
        theirs = timed(partial(peers.fit_dynpanelai, mundlak=False), frame, 3)
        print(json.dumps({"ours": timed(orthopanel.fit, frame, 7), "dynpanelai": theirs}))
