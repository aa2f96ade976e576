"""The finding, which comes before everything else."""

from orthopanel.report import formatting, tables
from orthopanel.report.blocks import Block, Finding, Table
from orthopanel.report.sections.instruments import instruments_finding
from orthopanel.report.sections.responses import lasting_finding
from orthopanel.report.treatments import MOST_DESCRIBED, Row, Treatment
from orthopanel.report.words import findings
from orthopanel.results import Results

_MOST_STANDOUTS = 10


def opening_findings(treatments: list[Treatment], results: Results) -> list[Finding]:
    found = [
        _finding(treatment, results, position)
        for position, treatment in enumerate(treatments[:MOST_DESCRIBED])
    ]
    if rest := treatments[MOST_DESCRIBED:]:
        text = (
            f"Only the first {MOST_DESCRIBED} treatments are described here and charted in detail. "
            f"The tables also hold {formatting.names([each.name for each in rest])}."
        )
        found.append(Finding(formatting.counted(len(rest), "more treatment"), [text]))
    return found


def _finding(treatment: Treatment, results: Results, position: int) -> Finding:
    summary = results.summary
    overall = (
        findings.precision(treatment, summary),
        instruments_finding(treatment),
        lasting_finding(results, treatment),
    )
    blocks: list[Block] = [
        " ".join(filter(None, overall)),
        findings.revenue(treatment),
        findings.heterogeneity(treatment, summary),
    ]
    groups = [
        row for row in treatment.standouts if row["by"] in treatment.groups and treatment.is_reliable(row)
    ]
    if len(groups) > _MOST_STANDOUTS:
        blocks.append(f"These are the {_MOST_STANDOUTS} clearest; the table of differences has more.")
    if groups:
        blocks.append(_standout_table(f"standouts-{position}", treatment, groups[:_MOST_STANDOUTS]))
    blocks += [findings.reliability(treatment), findings.robustness(treatment)]
    return Finding(findings.headline(treatment, summary), [block for block in blocks if block])


def _standout_table(table_id: str, treatment: Treatment, differences: list[Row]) -> Table:
    effects = {(row["by"], row["group"]): row for rows in treatment.groups.values() for row in rows}

    def of_own_effect(column: tables.Column) -> tables.Column:
        return tables.Column(column.header, lambda row: column.cell(effects[row["by"], row["group"]]))

    columns = [
        *([tables.text("By", "by")] if len(treatment.groups) > 1 else []),
        tables.named("Group", "group"),
        of_own_effect(tables.estimate(treatment.measure.capitalize())),
        tables.estimate("Difference from overall"),
        tables.numeric("Adjusted p", "p_adjusted", formatting.p_value),
        of_own_effect(tables.demand()),
    ]
    return tables.make_table(table_id, columns, sorted(differences, key=lambda row: row["estimate"]))
