"""Where a tree has too many leaves to list: how they spread in each branch above them."""

from orthopanel.report import tables
from orthopanel.report.blocks import Block, Heading
from orthopanel.report.excerpts import MOST_LISTED, PERCENTILES, percentiles
from orthopanel.report.formatting import quoted
from orthopanel.report.treatments import Row, Treatment, branch_of


def tree_blocks(treatment: Treatment, summary: Row) -> list[Block]:
    tree, sizes = summary["config"]["model"]["hierarchy"], summary["groups"]
    listed = [by for by in tree if sizes[by] <= MOST_LISTED]
    if not listed or len(listed) == len(tree):
        return []
    branches = {row["group"]: row for row in treatment.groups[listed[-1]]}
    leaves: dict[str, list[Row]] = {name: [] for name in branches}
    for row in treatment.groups[tree[-1]]:
        leaves.get(branch_of(row["group"], branches), []).append(row)
    keys = [f"percentile_{share}" for share in PERCENTILES]
    rows = [
        branches[name] | {"leaves": len(own)} | dict(zip(keys, percentiles(own), strict=True))
        for name, own in leaves.items()
    ]
    columns = [
        tables.named("Group", "group"),
        tables.count("Groups in it", "leaves"),
        tables.estimate(treatment.measure.capitalize()),
        *(
            tables.estimate(f"{share}th percentile", key)
            for share, key in zip(PERCENTILES, keys, strict=True)
        ),
    ]
    text = (
        f"Each {quoted(listed[-1])}, and how the shrunk estimates of its groups of {quoted(tree[-1])} spread."
    )
    return [Heading("The tree"), text, tables.make_table("tree-table", columns, rows)]
