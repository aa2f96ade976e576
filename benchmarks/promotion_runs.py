"""The split of the price, beside the ordinary run of the same panel."""

from collections.abc import Iterator

from comparisons import Bench, Row, shown
from processes import measure, script, side_by_side

_MOST_TIMES = 1.5


def promotions(bench: Bench) -> Iterator[Row]:
    path = bench.folder / "retail.parquet"
    measure(script("retail_panel.py", path))
    data = {"path": str(path), "unit": ["store", "item"], "time": "week"}
    logs, model = {"log_units": "ln(units)"}, {"outcome": "log_units", "heterogeneity": "category"}
    ordinary = {
        "data": data
        | {"derive": logs | {"log_price": "ln(price)"}, "lags": {"log_units": 1, "log_price": 1}},
        "model": model | {"treatment": "log_price"},
    }
    split = {
        "data": data | {"derive": logs, "promotions": {"price": "price"}, "lags": {"log_discount": 2}},
        "model": model | {"treatment": ["log_regular_price", "log_discount"]},
    }
    commands = [bench.run("split", split), bench.run("ordinary", ordinary)]
    # The first runs compile.
    side_by_side(commands, 1)
    cost, beside = side_by_side(commands, 3)
    ratio = cost.seconds / beside.seconds
    yield Row(
        "3.9 million rows, split into an inferred regular price and a discount",
        shown(cost),
        "One elasticity for the same rows",
        shown(beside),
        f"{ratio:.2f}× its time, {cost.processor_seconds / beside.processor_seconds:.2f}× its processor time",
        f"≤ {_MOST_TIMES}×",
        ratio <= _MOST_TIMES,
    )
