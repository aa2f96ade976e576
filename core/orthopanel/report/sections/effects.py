"""The overall effect and each group's, as charts and tables, and their spread under each estimator."""

from collections import Counter

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.exports import with_label
from orthopanel.report import palette, tables
from orthopanel.report.charts import histogram_chart, interval_chart, ranking_chart
from orthopanel.report.drawing import bulk_range
from orthopanel.report.excerpts import MOST_LISTED, PERCENTILES, percentiles
from orthopanel.report.formatting import counted, exact_percent, label, names, quoted
from orthopanel.report.page import Block, Figure, Heading
from orthopanel.report.sections.methods import averaging
from orthopanel.report.treatments import (
    EXTREMES,
    MOST_DESCRIBED,
    Row,
    Treatment,
    axis_title,
    branch_of,
    chart_name,
    chart_title,
    evidence_rank,
    is_event_study,
)
from orthopanel.results import Results

MOST_LABELLED = 36
MOST_GROUPINGS = 8
_CLEAREST = 20
_MOST_DIFFERENCES = 100
_FEWEST_GROUPS = 3
# Pooled groups differ by the rounding of their weighted sums, far below this share of the largest effect.
_ROUNDING = 1e-10


def effects_section(results: Results, treatments: list[Treatment]) -> list[Block]:
    summary = results.summary
    level = exact_percent(summary["level"])
    blocks: list[Block] = [
        f"A {level} interval is for one effect chosen in advance. The wider bands are built to hold all the "
        f"effects at once, with {level} confidence, so use them when you pick out groups after looking. An "
        "arrowhead marks a band that runs off the chart."
    ]
    if len(treatments) > 1 or not summary["groups"]:
        blocks.append(_overall_figure(treatments, summary))
    for treatment in treatments[:MOST_DESCRIBED]:
        for by in list(treatment.groups)[:MOST_GROUPINGS]:
            blocks += _group_figures(treatment, by, summary)
    blocks += tree_blocks(treatments[0], summary)
    if len(summary["groups"]) > MOST_GROUPINGS:
        blocks.append(
            f"Only the first {MOST_GROUPINGS} grouping columns are charted. The table has them all."
        )
    keys = tables.group_columns(summary)
    columns = [
        *keys,
        tables.count("Rows", "rows"),
        *tables.inference_columns(summary, compare=True, shrunk=True),
        tables.demand(),
        tables.remarks("Warnings", "warnings", "codes"),
    ]
    effects = [row for each in treatments for row in sorted(each.listed, key=each.is_reliable, reverse=True)]
    legend = "Here p tests whether an effect is zero, and the adjusted p allows for testing every row."
    if treatments[0].doubtful:
        legend += " The less reliable groups come last."
    if treatments[0].overall.get("p_minus_one") is not None:
        legend += " Demand is elastic where the whole interval is below −1, and inelastic where it is above."
    if any(row.get("warnings") for row in effects):
        legend += " The last column has the codes of the warnings and notes that concern a row."
    if any(row.get("shrunk") is not None for row in effects):
        legend += (
            " A shrunk estimate is drawn toward the group’s siblings, as far as its own data are noisy. Its "
            "interval covers on average over the groups, not for each."
        )
    if many := [by for by, size in summary["groups"].items() if size > MOST_LISTED]:
        legend += (
            f" Of {names(many)}, only the {EXTREMES} lowest and highest are listed; effects.csv has them all."
        )
    blocks += [
        Heading("The effects" if many else "All effects"),
        *filter(None, [averaging(summary)]),
        legend,
        tables.make_table("effects-table", columns, effects),
    ]
    if differences := sorted(
        (row for each in treatments for row in each.differences[: _MOST_DIFFERENCES if many else None]),
        key=evidence_rank,
    ):
        blocks += [
            Heading("Differences from the overall effect"),
            f"A group stands out when its adjusted p is below {1 - summary['level']:.6g}. Its band above can "
            "still cross the overall effect, or miss it when it does not stand out: the difference has its "
            "own error." + (f" These are the {_MOST_DIFFERENCES} clearest." if many else ""),
            tables.make_table(
                "differences-table",
                [*keys, *tables.inference_columns(summary, "Difference")],
                differences,
            ),
        ]
    return blocks


def _overall_figure(treatments: list[Treatment], summary: Row) -> Figure:
    axis, caption = axis_title(treatments[0], summary), ""
    if len(treatments) > 1:
        axis = f"Change in {summary['outcome']} for a rise of 1 in the treatment"
        caption = "Each treatment is in its own units."
        if all(each.price_part for each in treatments):
            axis, caption = (
                "Elasticity to the price paid",
                "The price paid moves with either of its two parts.",
            )
    if len(treatments) > MOST_LABELLED:
        caption += f" These are the {_CLEAREST} of {len(treatments):,} that differ most clearly from zero."
        treatments = sorted(treatments, key=lambda each: evidence_rank(each.overall))[:_CLEAREST]
    rows = [((each.price_part or "").capitalize() or each.name, each.overall) for each in treatments]
    return Figure(("overall",), interval_chart("Overall effect", axis, rows, summary["level"]), caption)


def _group_figures(treatment: Treatment, by: str, summary: Row) -> list[Figure]:
    rows, axis, level = treatment.groups[by], axis_title(treatment, summary), summary["level"]
    known = [row for row in rows if row["estimate"] is not None]
    figures, ending, caption = [], f"by {by}", ""
    if unknown := len(rows) - len(known):
        caption = f"No estimate exists for {unknown:,} of the {len(rows):,} groups; the table says why. "
    if len(rows) > MOST_LABELLED:
        rows = known
    if len(rows) > MOST_LABELLED:
        title = chart_title(treatment, summary, f"by {by}: {len(known):,} groups")
        svg = ranking_chart(title, axis, known, level, treatment.overall["estimate"])
        if len(known) > MOST_LISTED:
            caption += f"It draws {MOST_LISTED} of them, evenly spaced in rank. "
        caption += "Values beyond the axis are drawn at its edge."
        figures.append(Figure(chart_name("ranking", treatment, summary, by), svg, caption))
        rows = sorted(
            known, key=lambda row: (not treatment.is_reliable(row), evidence_rank(row["difference"]))
        )[:_CLEAREST]
        ending = f"by {by}: {_CLEAREST} of {len(known):,} groups"
        caption = (
            f"The {_CLEAREST} groups with the most evidence of a difference from the overall effect, "
            "reliable ones first."
        )
    rows = sorted(
        rows,
        key=lambda row: (not treatment.is_reliable(row), row["estimate"] is None, row["estimate"] or 0.0),
    )
    labelled = [
        (with_label(row, "group"), row | {"is_doubtful": not treatment.is_reliable(row)}) for row in rows
    ]
    svg = interval_chart(chart_title(treatment, summary, ending), axis, labelled, level, treatment.overall)
    return [*figures, Figure(chart_name("effects", treatment, summary, by), svg, caption.strip())]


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


def estimators_section(treatments: list[Treatment], summary: Row) -> list[Block]:
    below_top = summary["config"]["model"]["hierarchy"][1:]
    # The top of a deeper tree appears as the colours.
    skipped = summary["config"]["model"]["hierarchy"][:1] if below_top else []
    compared = [
        (treatment, by)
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
    if not compared or summary["config"]["model"].get("instruments") or is_event_study(summary):
        return []
    return [text, *(_figure(*each, summary) for each in compared), *_count_blocks(compared, summary)]


def _estimates(rows: list[Row], summary: Row) -> dict[str, Floats]:
    """The known groups' effects under each estimator that the run has."""
    rows = [row for row in rows if row["estimate"] is not None]
    estimator = summary["second_stage"]["estimator"]
    keys = {"Group Lasso" if estimator == "group_lasso" else "Lasso": "lasso"}
    keys |= {"Debiased": "estimate"} if estimator != "ols" else {}
    keys |= {"OLS": "ols", "Shrunk": "shrunk"}
    return {
        name: np.array([row[key] for row in rows])
        for name, key in keys.items()
        if all(row.get(key) is not None for row in rows)
    }


def _count_blocks(compared: list[tuple[Treatment, str]], summary: Row) -> list[Block]:
    """The counts by which the paper compares its estimators: distinct values, and wrong signs.

    Only a price's own elasticity has a sign that is wrong. Any other effect is held against the overall one.
    """
    rows: list[Row] = []
    for treatment, by in compared:
        is_own_price = treatment.is_discount or treatment.overall.get("p_minus_one") is not None
        sign = -1 if is_own_price else np.sign(treatment.overall["estimate"] or 0.0)
        for name, values in _estimates(treatment.groups[by], summary).items():
            rounding = _ROUNDING * np.abs(values).max()
            against = int((sign * values < -rounding).sum())
            rows.append(
                {
                    "treatment": treatment.name,
                    "by": by,
                    "estimator": name,
                    "groups": len(values),
                    "distinct": 1 + int((np.diff(np.sort(values)) > rounding).sum()),
                    "wrong": against if is_own_price else None,
                    "opposed": None if is_own_price else against,
                }
            )
    columns = [
        *tables.treatment_column(summary),
        tables.text("Column", "by"),
        tables.text("Estimator", "estimator"),
        tables.count("Groups", "groups"),
        tables.count("Distinct values", "distinct"),
        tables.count("Wrong signs", "wrong"),
        tables.count("Signs against the overall", "opposed"),
    ]
    text = "Groups that an estimator pools share one value."
    if any(row["wrong"] is not None for row in rows):
        text += " A wrong sign is a positive price elasticity, however wide its interval."
    return [text, tables.make_table("estimators-table", columns, rows)]


def _figure(treatment: Treatment, by: str, summary: Row) -> Figure:
    rows = [row for row in treatment.groups[by] if row["estimate"] is not None]
    samples, caption = _estimates(rows, summary), ["Bars count groups, on each panel’s own scale."]
    if "OLS" not in samples:
        caption.append("There is no OLS estimate: it needs more rows than coefficients.")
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
