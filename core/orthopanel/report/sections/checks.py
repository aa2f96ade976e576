"""How the cross-fitting was laid out, how well the first stage did, and where the rows went.

Autocorrelations are judged by the rule of the run's own serial_correlation warning.
"""

from pathlib import PurePath

from orthopanel.exports import rows_by
from orthopanel.report import tables
from orthopanel.report.charts import autocorrelation_chart, fit_chart, fold_chart, histogram_chart
from orthopanel.report.formatting import listing, names, number, percent, quoted
from orthopanel.report.page import Block, Figure, Heading, ReportTable
from orthopanel.report.sections.methods import describe_folds, has_own_lags, is_format_1
from orthopanel.report.treatments import Row, is_event_study
from orthopanel.report.wording import lines_to_rows, matches
from orthopanel.results import Results

_MOST_PANELS = 9
_BLOCKS = {
    "nlo": "Blocks of periods, in time order",
    "random": "Random sets of rows",
    "unit": "Random sets of units",
}


def checks_section(results: Results) -> list[Block]:
    summary = results.summary
    if is_event_study(summary):
        return []
    charted = [*summary["treatments"][: _MOST_PANELS - 1], summary["outcome"]]
    blocks: list[Block] = []
    if summary["folds"]["repeats"] > 1:
        blocks.append(
            f"These checks show the first of {summary['folds']['repeats']} rounds of cross-fitting."
        )
    if len(summary["treatments"]) >= _MOST_PANELS:
        blocks.append(f"The charts show the outcome and the first {_MOST_PANELS - 1} treatments.")
    blocks += [
        *_folds(results),
        *_held_out_fit(results, charted),
        *_autocorrelation(results, charted),
        *_unit_effects(results, charted),
        *_overlap(summary),
    ]
    return blocks


def _folds(results: Results) -> list[Block]:
    first_round = [row for row in results.folds.to_dicts() if row["repeat"] == 0]
    return [
        Heading("Folds"),
        f"The first stage is judged on rows that it was not trained on. {describe_folds(results)}",
        Figure(("folds",), fold_chart(first_round, _BLOCKS[results.summary["folds"]["scheme"]])),
    ]


def _held_out_fit(results: Results, charted: list[str]) -> list[Block]:
    summary, table = results.summary, results.held_out_fit
    fits = rows_by(
        table.filter((table["repeat"] == 0) & table["equation"].is_in(charted)).to_dicts(), "equation"
    )
    overall = [
        f"{number(summary['first_stage']['held_out_r2'][name])} for {quoted(name)}" for name in charted
    ]
    return [
        Heading("Held-out fit"),
        f"Over all folds, R² is {listing(overall, _MOST_PANELS)}. The effect is learnt from what the first "
        "stage cannot predict, so a treatment’s R² near 1 leaves little to learn from. A fold far below "
        "the others may point to a break or a trend.",
        Figure(
            ("held-out-fit",), fit_chart({name: fits[name] for name in charted}, summary["folds"]["count"])
        ),
    ]


def _autocorrelation(results: Results, charted: list[str]) -> list[Block]:
    summary = results.summary
    rows = judged(results.autocorrelation.to_dicts(), summary)
    series = rows_by(rows, "series")
    shown = {name: series[name] for name in charted if name in series}
    if not shown:
        return []
    return [
        Heading("Residual autocorrelation"),
        f"{_autocorrelation_rule(summary)} {_autocorrelation_verdict(rows, summary)}",
        Figure(("autocorrelation",), autocorrelation_chart(shown)),
    ]


def _autocorrelation_rule(summary: Row) -> str:
    if is_format_1(summary):
        return (
            "The method assumes that a unit’s residuals cannot be predicted from its earlier ones. The "
            "limits allow for chance, and for the noise in any fixed unit effects."
        )
    text = (
        "If the residuals of both a treatment and the outcome persist, something that the model lacks may "
        "move both. So the run warns when both are above their limits at the same lag. The limits allow "
        "for chance"
    )
    if summary["unit_effects"] == "local":
        text += ". Local effects push the bars a little below zero, which is expected"
        text += ", and the first lag’s limit is lowered to match" if hidden_by_local_effects(summary) else ""
    elif summary["unit_effects"] == "fixed":
        text += ", and for the noise in the fixed unit effects"
    return text + "."


def _autocorrelation_verdict(rows: list[Row], summary: Row) -> str:
    if warned := list(rows_by((row for row in rows if row["warns"]), "series")):
        return (
            f"The limit is exceeded{'' if is_format_1(summary) else ' at the same lag'} for {names(warned)}."
        )
    if alone := list(rows_by(filter(is_above_limit, rows), "series")):
        return (
            f"The limit is exceeded for {names(alone)}, but at no lag for both a treatment and the outcome, "
            "so there is no warning."
        )
    return "Every lag is within its limit."


def _unit_effects(results: Results, charted: list[str]) -> list[Block]:
    table = results.unit_effects
    if table.is_empty():
        return []
    samples = {name: table[f"{name}_effect"].to_numpy() for name in charted}
    over = "windows and folds" if isinstance(results.summary.get("window"), int) else "folds"
    text = f"The {table.height:,} units’ own levels, beyond what the controls explain, averaged over {over}."
    if results.summary["unit_effects"] == "sparse":
        counts = [f"{int((values != 0).sum()):,} for {quoted(name)}" for name, values in samples.items()]
        text += f" They are sparse; the number that are not zero is {listing(counts, _MOST_PANELS)}."
    svg = histogram_chart("Estimated unit effects", "Unit effect (bars count units)", samples)
    return [Heading("Unit effects"), text, Figure(("unit-effects",), svg)]


def _overlap(summary: Row) -> list[Block]:
    if not summary["overlap"]:
        return []
    titles = {
        "lowest": "Lowest",
        "quantile_05": "5th percentile",
        "median": "Median",
        "quantile_95": "95th percentile",
        "highest": "Highest",
        "extreme_share": "Rows below 1% or above 99%",
    }
    columns = [tables.numeric(title, key, percent) for key, title in titles.items()]
    return [
        Heading("Overlap"),
        "The predicted probability of treatment on held-out rows. Rows that are almost sure to be treated, "
        "or not to be, say almost nothing about the effect.",
        tables.make_table(
            "overlap-table", [tables.text("Treatment", "treatment"), *columns], summary["overlap"]
        ),
    ]


def judged(rows: list[Row], summary: Row) -> list[Row]:
    """Each row with `limits`, the values that it is set against, and `warns`."""
    if is_format_1(summary):
        return [
            row
            | {"limits": [row["limit"], -row["limit"]], "warns": abs(row["autocorrelation"]) > row["limit"]}
            for row in rows
        ]
    hidden = hidden_by_local_effects(summary)
    rows = [row | {"limits": [row["limit"] - hidden * (row["lag"] == 1)]} for row in rows]
    above = [row for row in rows if is_above_limit(row)]
    of_outcome = {row["lag"] for row in above if row["series"] == summary["outcome"]}
    shared = of_outcome & {row["lag"] for row in above if row["series"] != summary["outcome"]}
    return [row | {"warns": is_above_limit(row) and row["lag"] in shared} for row in rows]


def is_above_limit(row: Row) -> bool:
    return row["autocorrelation"] > row["limits"][0]


def hidden_by_local_effects(summary: Row) -> float:
    """What they take off the first autocorrelation, unless lags restore it: their share q of the rows."""
    if summary["unit_effects"] != "local" or has_own_lags(summary):
        return 0.0
    # The correction is 1 / (1 − q).
    return 1 - 1 / summary["diagnostics"]["fold_correction"]


def rows_section(summary: Row) -> list[Block]:
    # A run of format 1 has neither joins nor lines.
    blocks: list[Block] = [
        f"Joined with {PurePath(join['path']).name}: {matches(join)}." for join in summary.get("joins", [])
    ]
    if lines := summary.get("lines"):
        blocks.append(f"Lines: {lines_to_rows(lines)}.")
        if lines["dropped"]:
            blocks.append(_fates("lines-table", "Lines", lines["used"], lines["dropped"]))
    read, used = summary["rows_read"], summary["rows_used"]
    if used < read:
        blocks.append(f"Of {read:,} rows{'' if lines else ' read'}, {used:,} were used.")
        blocks.append(_fates("rows-table", "Rows", used, summary["rows_dropped"]))
    else:
        blocks.append(f"All {read:,} rows were used.")
    if summary["notes"]:
        blocks += [Heading("Notes"), *dict.fromkeys(note["message"] for note in summary["notes"])]
    return blocks


def _fates(table_id: str, noun: str, used: int, dropped: dict[str, int]) -> ReportTable:
    reasons = sorted(dropped.items(), key=lambda pair: -pair[1])
    fates = [("Used", used), *((f"Dropped: {reason}", count) for reason, count in reasons)]
    total = sum(count for _, count in fates)
    columns = [
        tables.text("What happened", "fate"),
        tables.count(noun, "count"),
        tables.numeric("Share", "share", percent),
    ]
    return tables.make_table(
        table_id, columns, [{"fate": fate, "count": n, "share": n / total} for fate, n in fates]
    )
