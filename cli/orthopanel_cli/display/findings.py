"""What `run` and `check` print once they have finished."""

from pathlib import Path
from typing import Any

from orthopanel.report import wording as words
from orthopanel.report.excerpts import MOST_LISTED
from orthopanel.report.formatting import counted, p_statement
from orthopanel.report.wording import lines_to_rows, matches
from orthopanel.results import Results
from orthopanel_cli.display.estimates import estimates_by_treatment, how_to_see_pairs
from orthopanel_cli.display.text import facts, grid, short_path
from orthopanel_cli.streams import printable

_OR_UNITS = "; a run tries units too, if the residuals persist or few periods carry the effect"
_SCHEMES = {
    "nlo": "blocks of time, neighbours left out",
    "unit": "of whole units",
    "random": "at random",
    "untreated": "of treated rows, predicted from the untreated",
}


def findings(results: Results, folder: Path) -> list[str]:
    summary = results.summary
    effects = _of_named_treatments(summary, results.records())
    lines = estimates_by_treatment(summary, folder, "effects", effects, abridge=True)
    if results.config["model"].get("cross_prices"):
        lines += [
            "",
            *estimates_by_treatment(
                summary, folder, "nest_effects", results.nest_effects.to_dicts(), abridge=True
            ),
        ]
        lines += ["", *how_to_see_pairs(results.cross_effects.height, folder)]
    if contrasts := results.records("contrasts"):
        lines += ["", *estimates_by_treatment(summary, folder, "contrasts", contrasts, abridge=True)]
    if horizons := results.config["model"]["horizons"]:
        lasting = _of_named_treatments(summary, _lasting(results, horizons))
        lines += ["", *estimates_by_treatment(summary, folder, "responses", lasting, abridge=True)]
    if results.config["model"].get("event_study"):
        path = results.item("event_study").to_dicts()
        lines += ["", *estimates_by_treatment(summary, folder, "event_study", path, abridge=True)]
    pairs = [
        *_heterogeneity(summary),
        *(("Joint test", words.joint_test(test)) for test in summary.get("joint_tests", [])),
        ("Errors", _clustering(summary)),
        unit_effects_fact(summary),
        *_other_windows(summary),
        *panel_facts(summary, brief=True),
    ]
    return [*lines, "", *facts(pairs)]


def _of_named_treatments(summary: dict[str, Any], rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The indexes of `model.cross_prices` are treatments too, but the pairs speak for them."""
    return [row for row in rows if row["treatment"] in summary["config"]["model"]["treatment"]]


def _lasting(results: Results, horizon: int) -> list[dict[str, Any]]:
    """Without any column of very many groups: these are not shrunk, so their extremes are noise."""
    import polars as pl

    keys = ["treatment", "by", "group"]
    last = results.responses.filter(kind="lasting", horizon=horizon)
    last = last.join(results.effects.select(*keys, "warnings"), on=keys, maintain_order="left")
    return last.filter(pl.len().over("treatment", "by") <= MOST_LISTED).to_dicts()


def where_results_are(folder: Path) -> list[str]:
    report = folder / "report.html"
    lines = [f"Results: {short_path(folder)}"]
    lines += [f"Report:  {short_path(report)}"] if report.is_file() else []
    return [printable(line) for line in lines]


def panel_facts(summary: dict[str, Any], brief: bool = False) -> list[tuple[str, str]]:
    time, dropped = summary["time"], summary["rows_dropped"]
    shape = f"A cross-section of {counted(summary['units'], 'unit')}"
    if time:
        shape = (
            f"{counted(summary['units'], 'unit')}, {counted(summary['periods'], 'period')} "
            f"from {time['first']} to {time['last']}, step {time['step']}"
        )
    rows = f"{summary['rows_read']:,} {'made' if summary['lines'] else 'read'}, "
    rows += f"{summary['rows_used']:,} used, {sum(dropped.values()):,} dropped"
    pairs = [("Joined", f"{Path(join['path']).name}: {matches(join)}") for join in summary["joins"]]
    if lines := summary["lines"]:
        pairs += [("Lines", lines_to_rows(lines)), *_reasons(lines["dropped"], brief)]
    return [("Panel", shape), *pairs, ("Rows", rows), *_reasons(dropped, brief)]


def _reasons(dropped: dict[str, int], brief: bool) -> list[tuple[str, str]]:
    """A line for each. If `brief`, at most two lines."""
    ranked = sorted(dropped.items(), key=lambda pair: -pair[1])
    if brief and len(ranked) > 2:
        rest = sum(count for _, count in ranked[1:])
        ranked[1:] = [(f"{len(ranked) - 1} other reasons, listed in summary.json", rest)]
    return [("", f"{count:,} dropped: {reason}") for reason, count in ranked]


def unit_effects_fact(summary: dict[str, Any]) -> tuple[str, str]:
    text = summary["unit_effects"].capitalize()
    if summary["unit_effects"] == "local":
        window = summary["window"]
        text += ", one window for all rows" if window == "all" else f", windows of {window:,} periods"
        text += ", with trends" if summary["local_trends"] else ""
    # An earlier run folder lacks the key.
    if cells := summary.get("time_effects"):
        text += f"; time effects by {' × '.join([*(cells if isinstance(cells, list) else []), 'period'])}"
    return "Unit effects", text


def _other_windows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    pairs = []
    for record in _of_named_treatments(summary, summary.get("window_comparison", [])):
        subject = f"{record['treatment']}: " if len(summary["treatments"]) > 1 else ""
        pairs.append(("", subject + words.other_windows(record).replace("−", "-")))
    return pairs


def _heterogeneity(summary: dict[str, Any]) -> list[tuple[str, str]]:
    pairs: list[tuple[str, str]] = []
    for test in _of_named_treatments(summary, summary["heterogeneity_test"] or []):
        p_value = test["p_value"]
        if p_value is None:
            verdict = "Cannot be tested"
        else:
            finding = (
                "Effects differ" if p_value < 1 - summary["level"] else "No evidence that effects differ"
            )
            verdict = f"{finding} ({p_statement(p_value)}, {counted(test['comparisons'], 'comparison')})"
        subject = f" for {test['treatment']}" if len(summary["treatments"]) > 1 else ""
        pairs.append(("" if pairs else "Heterogeneity", verdict + subject))
    return pairs


def _clustering(summary: dict[str, Any]) -> str:
    cluster = summary["cluster"]
    if cluster["setting"] == "none":
        return "Robust, not clustered"
    counts = " and ".join(f"{count:,}" for count in cluster["clusters"])
    ways = " or ".join(cluster["by"]) if cluster["setting"] == "auto" else ", ".join(cluster["by"])
    larger = ", whichever gives the larger" if cluster["setting"] == "auto" else ""
    return f"Clustered by {ways} ({counts} clusters){larger}"


def checked_lines(report: dict[str, Any]) -> list[str]:
    from orthopanel.runtime.workspace import format_size

    sizes, folds, memory, cluster = (report[key] for key in ("dictionary", "folds", "memory", "cluster"))
    clustering = cluster if isinstance(cluster, str) else ", ".join(cluster)
    groups = ", ".join(f"{name} ({count:,})" for name, count in report["groups"].items())
    place = (
        "in memory" if memory["in_memory"] else f"streamed in {counted(memory['partitions'], 'partition')}"
    )
    pairs = [
        *panel_facts(report),
        ("Groups", groups or "None"),
        ("Dictionaries", f"{counted(sizes['coefficients'], 'coefficient')} of the effect"),
        ("", f"{counted(sizes['treatment_columns'], 'column')} in the treatment equation"),
        ("", f"{counted(sizes['outcome_columns'], 'column')} in the outcome equation"),
        unit_effects_fact(report),
        ("Clustering", clustering + (_OR_UNITS if report["cluster_may_change"] else "")),
        (
            "Memory",
            f"About {format_size(memory['expected_bytes'])} of {format_size(memory['limit_bytes'])}, {place}",
        ),
        ("Folds", f"{folds['count']} {_SCHEMES[folds['scheme']]}"),
    ]
    return [*facts(pairs), "", *_fold_table(report["fold_layout"]), "", "The config and the data are valid."]


def _fold_table(layout: list[dict[str, Any]]) -> list[str]:
    headers = {
        "fold": "Fold",
        "first_period": "From",
        "last_period": "To",
        "rows": "Rows",
        "training_rows": "Training rows",
    }
    keys = [key for key in headers if layout[0].get(key) is not None]
    rows = [[f"{fold[key]:,}" if key.endswith("rows") else str(fold[key]) for key in keys] for fold in layout]
    return grid([[headers[key] for key in keys], *rows], [False] * len(keys))
