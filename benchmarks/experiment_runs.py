"""Planning and reading a price test, beside the ordinary run of the same panel."""

from collections.abc import Iterator

from comparisons import Bench, Row, against
from processes import ORTHOPANEL, measure, side_by_side


def experiments(bench: Bench) -> Iterator[Row]:
    """The test lies in the panel's last weeks, and moved nothing. That does not change the work."""
    run = bench.run("tested", bench.ordinary_retail())
    config, plan = bench.folder / "tested.yaml", bench.folder / "plan.csv"
    planning = [*ORTHOPANEL, "experiment", "plan", config, "--by", "store", "--output", plan, "--quiet"]
    reading = [*ORTHOPANEL, "experiment", "read", config, bench.folder / "past.csv", "--quiet"]
    reading += ["--output", bench.folder / "test.json"]
    measure([*planning, "--start", "201"])
    plan.rename(bench.folder / "past.csv")
    # The first runs compile.
    side_by_side([run, reading], 1)
    beside, *costs = side_by_side([run, planning, reading], 3)
    for name, cost in zip(("plan", "read"), costs, strict=True):
        yield against(f"`experiment {name}` on 3.9 million rows", cost, "The run", beside, 2, 4)
