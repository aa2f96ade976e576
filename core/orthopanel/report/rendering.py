"""The report's sections in order, and the files they make."""

from orthopanel.report.blocks import Figure, Section
from orthopanel.report.chart_files import chart_files
from orthopanel.report.formatting import names, quoted
from orthopanel.report.page import Page, render_page
from orthopanel.report.sections.checks import checks_section
from orthopanel.report.sections.coefficients import coefficients_section, contrasts_section
from orthopanel.report.sections.effects import effects_section
from orthopanel.report.sections.estimators import estimators_section
from orthopanel.report.sections.evidence import evidence_section
from orthopanel.report.sections.instruments import instruments_section
from orthopanel.report.sections.modifiers import modifiers_section
from orthopanel.report.sections.opening import opening_findings
from orthopanel.report.sections.responses import responses_section
from orthopanel.report.sections.rows import rows_section
from orthopanel.report.sections.sensitivity import sensitivity_section
from orthopanel.report.treatments import split_by_treatment
from orthopanel.report.words.findings import sample
from orthopanel.report.words.methods import methods_paragraph
from orthopanel.results import Results


def report_files(results: Results) -> dict[str, str]:
    summary, treatments = results.summary, split_by_treatment(results)
    sections = [
        effects_section(results, treatments),
        evidence_section(results, treatments[0]),
        responses_section(results, treatments[0]),
        instruments_section(treatments[0], summary),
        modifiers_section(results, treatments),
        contrasts_section(results),
        estimators_section(treatments, summary),
        sensitivity_section(results, treatments),
        coefficients_section(results),
        checks_section(results),
        rows_section(summary),
        Section("methods", "Methods", [methods_paragraph(results)]),
    ]
    sections = [section for section in sections if section.blocks]
    figures = [block for section in sections for block in section.blocks if isinstance(block, Figure)]
    page = Page(
        title=f"The effect of {names(summary['treatments'], most=3)} on {quoted(summary['outcome'])}",
        subtitle=sample(summary),
        findings=opening_findings(treatments, results),
        sections=sections,
        settings=("Config", "Every setting, with what the data decided filled in.", summary["config"]),
    )
    return {"report.html": render_page(page, summary), **chart_files(figures)}
