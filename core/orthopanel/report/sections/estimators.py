"""The spread of the groups' effects under each estimator."""

from collections import Counter

import numpy as np

from orthopanel._base.arrays import Ints
from orthopanel.exports import with_label
from orthopanel.report.blocks import Block, Figure, Section
from orthopanel.report.charts.histograms import histogram_chart
from orthopanel.report.drawing import palette
from orthopanel.report.drawing.scales import bulk_range
from orthopanel.report.formatting import counted, label, quoted
from orthopanel.report.sections.effects import MOST_GROUPINGS, axis_title, chart_name, chart_title
from orthopanel.report.treatments import MOST_DESCRIBED, Row, Treatment, branch_of

_FEWEST_GROUPS = 3


def estimators_section(treatments: list[Treatment], summary: Row) -> Section:
    below_top = summary["config"]["model"]["hierarchy"][1:]
    # The top of a deeper tree appears as the colours.
    skipped = summary["config"]["model"]["hierarchy"][:1] if below_top else []
    figures = [
        _figure(treatment, by, summary)
        for treatment in treatments[:MOST_DESCRIBED]
        for by, rows in list(treatment.groups.items())[:MOST_GROUPINGS]
        if by not in skipped and sum(row["estimate"] is not None for row in rows) >= _FEWEST_GROUPS
    ]
    text = "The Lasso pools groups that it cannot tell apart, so its effects bunch together. "
    if summary["second_stage"]["estimator"] == "ols":
        text += "It is shown for comparison only: this run reports least squares (OLS), which pools nothing."
    else:
        text += (
            "Debiasing undoes that shrinkage so that intervals are valid, and gives the estimates reported "
            "here. Least squares (OLS) pools nothing; with many rows for each group the last two are close."
        )
    blocks: list[Block] = (
        [text, *figures] if figures and not summary["config"]["model"].get("instruments") else []
    )
    return Section("estimators", "Estimators compared", blocks)


def _figure(treatment: Treatment, by: str, summary: Row) -> Figure:
    rows = [row for row in treatment.groups[by] if row["estimate"] is not None]
    estimator = summary["second_stage"]["estimator"]
    keys = {"Group Lasso" if estimator == "group_lasso" else "Lasso": "lasso"}
    if estimator != "ols":
        keys["Debiased"] = "estimate"
    caption = ["Bars count groups, on each panel’s own scale."]
    if rows[0]["ols"] is None:
        caption.append("There is no OLS estimate: it needs more rows than coefficients.")
    else:
        keys["OLS"] = "ols"
    if all(row.get("shrunk") is not None for row in rows):
        keys["Shrunk"] = "shrunk"
    samples = {name: np.array([row[key] for row in rows]) for name, key in keys.items()}
    ends = [end for values in samples.values() for end in bulk_range(values.tolist())]
    low, high = min(ends), max(ends)
    if beyond := int(np.any([(each < low) | (each > high) for each in samples.values()], axis=0).sum()):
        caption.append(f"The end bars include {counted(beyond, 'group')} beyond the axis.")
    tree = summary["config"]["model"]["hierarchy"]
    stacks, stack_of = _stacks(rows, treatment.groups[tree[0]], by == tree[0]) if by in tree else ([], None)
    if stacks:
        caption.append(f"Colours show {quoted(tree[0])}.")
    title = chart_title(treatment, summary, f"by {by}, under each estimator")
    svg = histogram_chart(title, axis_title(treatment, summary), samples, (low, high), stacks, stack_of)
    return Figure(chart_name("histograms", treatment, summary, by), svg, " ".join(caption))


def _stacks(rows: list[Row], top_rows: list[Row], is_top: bool) -> tuple[list[tuple[str, str]], Ints]:
    """The branches with the most rows get a colour each, the same at every depth. The rest share grey."""
    sizes = Counter({row["group"]: row["rows"] for row in top_rows})
    coloured = {name: place for place, (name, _) in enumerate(sizes.most_common(len(palette.CATEGORIES)))}
    shown = {row["group"]: with_label(row, "group") for row in top_rows}
    stacks = [(label(shown[name]), palette.CATEGORIES[place]) for name, place in coloured.items()]
    if len(sizes) > len(coloured):
        stacks.append((counted(len(sizes) - len(coloured), "other"), palette.GREY))
    tops = (row["group"] if is_top else branch_of(row["group"], sizes) for row in rows)
    return stacks, np.array([coloured.get(top, len(stacks) - 1) for top in tops])
