"""Sentences that the pages and the terminal share: on prices, joins, aggregates and joint tests."""

import math

from orthopanel.exports import Row
from orthopanel.report.formatting import MISSING, counted, listing, number, p_statement, to_decimals

MEASURES = ("profit", "revenue", "units")
# The kinds that the backtest tests.
PRICE_CHANGES = {"regular": "Regular price changes", "promotion": "Promotions", "all": "All price changes"}
# A share of the total. A smaller excess is slight beside the total's own interval.
_NOTICEABLE_OPTIMISM = 0.05
# A share of the gain that is only the solver's rounding.
_NO_GAP = 1e-7


def amount(value: float | None, scale: float | None, signed: bool = True) -> str:
    """To three digits of `scale`, and never rounder than whole numbers."""
    if value is None or not math.isfinite(value):
        return MISSING
    decimals = max(2 - math.floor(math.log10(abs(scale))), 0) if scale and math.isfinite(scale) else 0
    text = to_decimals(value, decimals) if decimals else f"{value:z,.0f}".replace("-", "−")
    return f"+{text}" if signed and value > 0 else text


def total_rows(summary: Row) -> list[list[str]]:
    """For each known total: its name, today's, the change, its interval, and the change in percent."""
    rows = []
    for measure in MEASURES:
        total, today = summary[f"{measure}_change"], summary["today"][measure]
        if total["estimate"] is not None:
            scale = max(abs(each or 0.0) for each in total.values())
            ends = (
                "unbounded"
                if total["low"] is None
                else f"{amount(total['low'], scale)} to {amount(total['high'], scale)}"
            )
            share = f"{total['estimate'] / today:+z.1%}".replace("-", "−") if today and today > 0 else MISSING
            before, change = amount(today, today, signed=False), amount(total["estimate"], scale)
            rows.append([measure.capitalize(), before, change, ends, share])
    return rows


def actions(summary: Row) -> str:
    return ", ".join(f"{count:,} {action}" for action, count in summary["actions"].items() if count)


def basis(summary: Row) -> str:
    used = summary["basis"]
    kind = "Same-period elasticities, which overstate a lasting change if buyers stock up"
    if used["horizon"]:
        of_price = " of the regular price" if used["regular"] else ""
        kind = f"Lasting elasticities{of_price}, {counted(used['horizon'], 'period')} into a change"
    elif used["regular"]:
        kind = "Elasticities of the regular price, not of promotions"
    parts = [
        kind,
        *(["instrumented"] if used["instrumented"] else []),
        "shrunk toward similar groups" if used["shrunk"] else "not shrunk",
        *([f"units differ within a group by about {used['unit_spread']:.2f}"] if used["unit_spread"] else []),
        "no cross-price effects"
        if used["cross_price"] is None
        else f"with cross-price effects within {listing(used['cross_price']) or 'all rows'}",
    ]
    if test := used.get("experiment"):
        found = number(test["elasticity"]["estimate"], test["elasticity"]["std_error"])
        parts.append(
            f"corrected by a price test that found {found}, and speaks for "
            f"{counted(test['rows_tested'], 'row')}"
        )
    return "; ".join(parts)


def rule_costs(summary: Row) -> dict[str, str]:
    """Each rule's cost as text, the dearest first. Those from a sample are rough."""
    costs, gain = summary["rule_costs"], summary["best_possible"]["bound"]
    about = "about " if summary["rule_costs_sampled"] else ""
    scale = max(abs(each or 0.0) for each in (gain, *costs.values()))
    dearest = sorted(costs, key=lambda rule: -(costs[rule] or 0.0))
    return {
        rule: about * (costs[rule] is not None) + amount(costs[rule], scale, signed=False) for rule in dearest
    }


def best_possible(summary: Row) -> str:
    best = summary["best_possible"]
    plans = "No plan that keeps the rules" if best["proven"] else "On the prices that were searched, no plan"
    if best["gap"] < _NO_GAP:
        return f"{plans} gains more."
    return f"{plans} beats this one by over {math.ceil(1e4 * best['gap']) / 1e4:.2%} of the best gain."


def optimism(summary: Row) -> str:
    """Empty unless it changes how the objective's total should be read."""
    if not summary["rules"]:
        return ""
    measure = summary["rules"]["objective"]
    total, excess = summary[f"{measure}_change"]["estimate"], summary["optimism"][measure]
    if total is None or excess <= _NOTICEABLE_OPTIMISM * abs(total):
        return ""
    return (
        f"The prices were chosen by the same estimates, which flatters the change in {measure}. Expect "
        f"nearer {amount(total - excess, total)}. The interval allows for this."
    )


def lines_to_rows(lines: Row) -> str:
    dropped = lines["read"] - lines["used"]
    filled = f", and {lines['rows_filled']:,} rows were filled in" if lines["rows_filled"] else ""
    return (
        f"{lines['read']:,} read, {dropped:,} dropped; the other {lines['used']:,} made "
        f"{lines['rows_made']:,} rows{filled}"
    )


def matches(join: Row) -> str:
    return f"{join['rows'] - join['unmatched']:,} of {join['rows']:,} rows matched"


def joint_test(test: Row) -> str:
    """One entry of the summary's `joint_tests`."""
    if test["note"]:
        return f"{test['test']}: {test['note']}"
    return (
        f"{test['test']}: {p_statement(test['p_value'])} for {counted(test['restrictions'], 'restriction')}"
    )


def other_windows(record: Row) -> str:
    """The estimate under the windows that the run did not use, from a row of `window_comparison`."""
    cut = "trends" if record["window"] == "all" else f"windows of {record['window']:,} periods"
    loss = f"take {1 - record['variation_left']:.0%} of the variation that identifies it"
    if record["taken"]:
        other = number(record["with_one_window"], record["difference_error"])
        return f"With one window the overall effect would be about {other}; the {cut} {loss}."
    if record["with_windows"] is None:
        return f"The run keeps one window, since {cut} would leave nothing to learn from."
    other = number(record["with_windows"], record["difference_error"])
    return f"With {cut} the overall effect would be about {other}; they would {loss}."
