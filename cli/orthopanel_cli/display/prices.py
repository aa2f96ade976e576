"""What `price` prints once it has finished."""

from typing import Any

from orthopanel.report import wording as words
from orthopanel.report.formatting import counted, exact_percent
from orthopanel_cli.display.text import bold, facts, grid


def price_lines(summary: dict[str, Any]) -> list[str]:
    title = (
        f"{'Recommended prices' if summary['rules'] else 'The plan'} for {counted(summary['rows'], 'row')}"
    )
    header = ["", "Today", "Change", f"{exact_percent(summary['level'])} interval", "Percent"]
    totals = [[cell.replace("−", "-").replace("–", "-") for cell in row] for row in words.total_rows(summary)]
    pairs = [("Actions", words.actions(summary))]
    if summary["index_change"] is not None:
        pairs.append(("Price index", f"{summary['index_change']:+z.2%}"))
    if summary["limited_by"]:
        pairs.append(
            ("Limited by", ", ".join(f"{rule} ({count:,})" for rule, count in summary["limited_by"].items()))
        )
    if summary["rules"]:
        costs = [
            f"{rule} {cost}" + " (against twice the step)" * (rule == "max_change")
            for rule, cost in words.rule_costs(summary).items()
        ]
        pairs.append((f"Cost in {summary['rules']['objective']}", "; ".join(costs).replace("–", "-")))
        pairs.append(("Best possible", words.best_possible(summary)))
    pairs.append(("Based on", words.basis(summary)))
    if caution := words.optimism(summary):
        pairs.append(("Caution", caution))
    return [
        bold(title),
        *(grid([header, *totals], [True] + [False] * 4) if totals else []),
        "",
        *facts(pairs),
    ]
