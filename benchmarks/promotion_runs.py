"""The split of the price, beside the ordinary run of the same panel."""

from collections.abc import Iterator

from comparisons import Bench, Row, shown
from processes import side_by_side

_MOST_TIMES = 1.5


def promotions(bench: Bench) -> Iterator[Row]:
    ordinary = bench.ordinary_retail()
    data = {
        "derive": {"log_units": "ln(units)"},
        "promotions": {"price": "price"},
        "lags": {"log_discount": 2},
    }
    split = {
        "data": ordinary["data"] | data,
        "model": ordinary["model"] | {"treatment": ["log_regular_price", "log_discount"]},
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
