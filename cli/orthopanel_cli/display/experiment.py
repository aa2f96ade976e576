"""A price test's plan and its result, for a terminal."""

from pathlib import Path
from typing import Any

from orthopanel.exports import with_label
from orthopanel.report import experiment as words
from orthopanel.report.formatting import exact_percent, number, span
from orthopanel.report.wording import amount
from orthopanel_cli.display.text import bold, facts, grid, prose, shortened
from orthopanel_cli.streams import printable

Record = dict[str, Any]
_MOST_GROUPS, _LONGEST_NAME = 20, 40


def plan_lines(plan: Record, output: Path) -> list[str]:
    measures, error = list(plan["usual"]), plan["expected_std_error"]

    def changes(row: Record) -> list[str]:
        return [amount(row[f"{each}_change"], plan["usual"][each] / 100) for each in measures]

    titles = [each.capitalize() for each in measures]
    arms = [[words.arm_name(arm), f"{arm['assigned']:,}", *changes(arm)] for arm in plan["arms"]]
    arms.append(["All", f"{plan['assigned']:,}", *changes(plan)])
    arms.append(["Usual total", "", *(amount(each, each, signed=False) for each in plan["usual"].values())])
    options = [
        [
            exact_percent(each["step"]),
            f"{each['periods']:,}",
            number(each["expected_std_error"], error),
            *changes(each),
        ]
        for each in plan["options"]
    ]
    expected = (
        f"Expect a standard error of {number(error, error)} for the elasticity, and a "
        f"{exact_percent(plan['level'])} interval of about ±{number(plan['expected_margin'], error)}."
    )
    return [
        *map(bold, prose(f"A price test of {words.design(plan)}")),
        *prose(expected),
        "",
        *prose(f"What it changes over the whole test, at an elasticity of {plan['assumed_elasticity']:.2f}:"),
        *grid([["Arm", "Assigned", *titles], *arms], [True, False, *[False] * len(measures)]),
        "",
        *grid([["Step", "Periods", "Std. error", *titles], *options], [False] * (3 + len(measures))),
        "",
        printable(f"Plan: {output}"),
    ]


def result_lines(test: Record, output: Path, page: Path) -> list[str]:
    def cells(name: str, row: Record) -> list[str]:
        error = row["std_error"]
        shown = [number(row["estimate"], error), number(error, error), span(row["low"], row["high"], error)]
        return [shortened(name, _LONGEST_NAME), *shown]

    groups = test["groups"]
    rows = [cells(name, row) for name, row in words.estimates(test)]
    # The model's forecast comes last among them, and the groups belong to the test.
    rows[1:1] = [cells(f"  {with_label(each, 'group')}", each) for each in groups[:_MOST_GROUPS]]
    header = ["", "Elasticity", "S.e.", f"{exact_percent(test['level'])} interval"]
    more = (
        f"{len(groups) - _MOST_GROUPS:,} more groups are on the page." if len(groups) > _MOST_GROUPS else ""
    )
    return [
        *map(bold, prose(f"A price test of {words.design(test)}")),
        *(grid([header, *rows], [True, False, False, False]) if rows else []),
        *(line for text in (more, words.verdict(test)) if text for line in prose(text)),
        "",
        *facts(words.checks(test)),
        "",
        printable(f"Result: {output}"),
        printable(f"Page:   {page}"),
    ]
