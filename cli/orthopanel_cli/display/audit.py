"""What `audit` prints."""

from typing import Any

from orthopanel._base.notices import name_some
from orthopanel.report.formatting import counted, exact_percent
from orthopanel.report.wording import PRICE_CHANGES
from orthopanel_cli.display.text import bold, facts, grid, prose, shortened

Record = dict[str, Any]
# These keep the output to about a screen. The JSON has every group.
_MOST_ROWS = 12
_MOST_NAMED = 5
_NAME_WIDTH = 36
_HALF_THE_FORECAST = 0.5
_BACKTEST_NUMBERS = ("slope", "std_error", "low", "high", "forecast_elasticity", "actual_elasticity")


def audit_lines(report: Record) -> list[str]:
    fit = report["fit"]
    window = f", window {fit['window']}" if fit["window"] else ""
    title = (
        f"Audit of {fit['outcome']} on {', '.join(fit['treatments'])}: {counted(fit['rows_used'], 'row')}, "
        f"{fit['folds']['count']} folds{window}, {exact_percent(report['level'])} level"
    )
    return [
        *map(bold, prose(title)),
        "",
        bold("Placebo: the outcome shifted in time"),
        *_placebo_lines(report["placebo"]),
        "",
        bold("Stability: groups that move by more than one standard error"),
        *_stability_lines(report["stability"]),
        "",
        *_estimate_lines(report["stability"]),
        "",
        bold("Backtest: later price changes against their forecasts"),
        *_backtest_lines(report["backtest"], report["level"]),
        "",
        *_ladder_lines(report["ladder"], report["fit"]["treatments"]),
        bold("What this cannot detect"),
        *(line for text in report["cannot_detect"] for line in prose(text, "- ", "  ")),
    ]


def _placebo_lines(placebo: Record) -> list[str]:
    shifts = placebo["shifts"]
    if not shifts:
        return prose(placebo["message"])
    pairs = [("Verdict", f"{placebo['verdict'].capitalize()}. {placebo['message']}")]
    if placebo["tests"]:
        error = placebo["simulation_error"]
        precision = "" if error is None else f", simulation error {100 * error:.1f} points"
        rate = f"{placebo['false_alarm_rate']:.1%} of {counted(placebo['tests'], 'test')}{precision}"
        band = f"Excludes zero somewhere in {placebo['band_false_alarm_rate']:.0%} of shifts"
        pairs += [("False alarms", rate), ("Band", band)]
    alarmed = [row for row in placebo["groups"] if row["false_alarms"]]
    if alarmed and len(placebo["groups"]) > 1:
        alarmed.sort(key=lambda row: -row["false_alarm_rate"])
        named = [f"{row['name']} ({row['false_alarms']} of {row['tests']})" for row in alarmed]
        pairs.append(("Most alarms", name_some(named, _MOST_NAMED)))
    extent = f"{len(shifts)}, from {shifts[0]['shift']} to {shifts[-1]['shift']} periods"
    pairs.append(("Shifts", f"{extent}, of {name_some(placebo['shifted_columns'], _MOST_NAMED)}"))
    if most := max(each["rows_left_out"] or 0 for each in shifts):
        pairs.append(("Left out", f"Up to {counted(most, 'row')} in a shift, for want of a source period"))
    if placebo["failed_refits"]:
        pairs.append(("Failed", f"{placebo['failed_refits']} of {len(shifts)} refits; see the warnings"))
    return facts(pairs)


def _stability_lines(stability: Record) -> list[str]:
    few, many = stability["between_folds"]["folds"]
    between = f"{few} against {many} folds" if few and many and few != many else "between folds"
    pairs = [(each["name"], _moves(each)) for each in stability["variants"]]
    pairs.append((between, _moves(stability["between_folds"])))
    return [*facts(pairs), *(line for note in stability["notes"] for line in prose(note))]


def _moves(comparison: Record) -> str:
    if comparison["failure"]:
        return f"Not compared. {comparison['failure']}"
    if not comparison["compared"]:
        return "Not compared. No group has both estimates and a standard error."
    move_of = {row["name"]: row["move"] for row in comparison["effects"]}
    text = f"{len(comparison['moved']):,} of {comparison['compared']:,} ({comparison['moved_share']:.0%})"
    if comparison["moved"]:
        text += ": " + name_some(
            [f"{name} ({move_of[name]:+.1f})" for name in comparison["moved"]], _MOST_NAMED
        )
    if comparison["not_compared"]:
        text += f"; {len(comparison['not_compared']):,} could not be compared"
    return text


def _estimate_lines(stability: Record) -> list[str]:
    """Every fit's estimates side by side; of many groups, those that move most."""
    main, variants = stability["main"], [each for each in stability["variants"] if not each["failure"]]

    def largest_move(row: int) -> float:
        return max((abs(each["effects"][row]["move"] or 0.0) for each in variants), default=0.0)

    shown = sorted(sorted(range(len(main)), key=largest_move, reverse=True)[:_MOST_ROWS])
    header = ["", "Main", "Error", *(each["name"].removesuffix(" regression") for each in variants)]
    rows = [
        [
            shortened(main[row]["name"], _NAME_WIDTH),
            _number(main[row]["estimate"]),
            _number(main[row]["std_error"]),
            *(_number(each["effects"][row]["estimate"]) for each in variants),
        ]
        for row in shown
    ]
    lines = grid([header, *rows], [True, *[False] * (len(header) - 1)])
    if len(shown) < len(main):
        lines += prose(f"These are the {len(shown)} of {len(main):,} that move most. --format json has all.")
    return lines


def _backtest_lines(backtest: Record, level: float) -> list[str]:
    if backtest["reason"]:
        return prose(f"Not run. {backtest['reason']}")
    rows, remarks = [], []
    for name, test in ((name, backtest[kind]) for kind, name in PRICE_CHANGES.items() if kind in backtest):
        if test["reason"]:
            remarks += prose(f"{name} were not tested. {test['reason']}")
            continue
        if test["low"] < _HALF_THE_FORECAST and test["high"] > 1:
            remarks += prose(f"{name} say little: their interval holds both 1 and {_HALF_THE_FORECAST}.")
        slope, error, low, high, *elasticities = (f"{test[key]:.2f}" for key in _BACKTEST_NUMBERS)
        rows.append([name, f"{test['changes']:,}", slope, error, f"{low} to {high}", *elasticities])
    if not rows:
        return remarks
    header = ["", "Changes", "Slope", "Error", f"{exact_percent(level)} interval", "Forecast", "Actual"]
    share = backtest["sampled_share"]
    reading = (
        f"Fitted on the periods up to {backtest['fitted_until']}, and tested on the rest"
        + (f", in a sample of {share:.1%} of the units" if share < 1 else "")
        + ". A slope of 1 means that sales moved as forecast, and 0.5 that they moved half as far. The last "
        "two columns are elasticities."
    )
    table = grid([header, *rows], [True, *[False] * (len(header) - 1)])
    return [*table, *remarks, *prose(reading), *prose(backtest["caution"])]


def _ladder_lines(ladder: list[Record], treatments: list[str]) -> list[str]:
    """The first treatment's rungs, with their heading; nothing for a panel without a ladder."""
    rows = [
        [
            shortened(row["time_effects"], _NAME_WIDTH),
            _number(row["estimate"]),
            _number(row["std_error"]),
            "-" if row["variation_left"] is None else f"{row['variation_left']:.0%}",
            "main fit" if row["taken"] else "differs" if row["matters"] else "",
        ]
        for row in ladder
        if row["treatment"] == treatments[0]
    ]
    if not rows:
        return []
    return [
        *map(bold, prose(f"Time effects: the overall effect of {treatments[0]} under each kind")),
        *grid([["", "Estimate", "Error", "Variation left", ""], *rows], [True, False, False, False, True]),
        "",
    ]


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"
