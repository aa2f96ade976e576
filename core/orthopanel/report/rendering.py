"""The report's sections in order, and the files they make, under names that are safe on any system."""

import re
import unicodedata
from collections.abc import Iterable

from orthopanel.report.formatting import listing, names, quoted
from orthopanel.report.page import Figure, Section, render_page
from orthopanel.report.sections.checks import checks_section, rows_section
from orthopanel.report.sections.coefficients import (
    coefficients_section,
    contrasts_section,
    modifiers_section,
    sensitivity_section,
)
from orthopanel.report.sections.effects import effects_section, estimators_section
from orthopanel.report.sections.event_study import event_study_section
from orthopanel.report.sections.evidence import evidence_section, instruments_section, responses_section
from orthopanel.report.sections.findings import opening_findings
from orthopanel.report.sections.ladder import ladder_section
from orthopanel.report.sections.methods import methods_paragraph, sample
from orthopanel.report.sections.promotions import promotions_section
from orthopanel.report.sections.rivals import rivals_section
from orthopanel.report.treatments import split_by_treatment
from orthopanel.results import Results

_LONGEST_WORD = 40


def report_files(results: Results) -> dict[str, str]:
    summary, treatments = results.summary, split_by_treatment(results)
    sections = [
        Section("effects", "Effects", effects_section(results, treatments)),
        Section("event-study", "Time since adoption", event_study_section(results)),
        Section("promotions", "Regular prices", promotions_section(results)),
        Section("rivals", "Where the sales go", rivals_section(results)),
        Section("evidence", "The evidence", evidence_section(results, treatments[0])),
        Section("responses", "Lasting effects", responses_section(results, treatments)),
        Section("instruments", "Instruments", instruments_section(treatments, summary)),
        Section("ladder", "Time effects", ladder_section(summary)),
        Section("modifiers", "Continuous modifiers", modifiers_section(results, treatments)),
        Section("contrasts", "Contrasts", contrasts_section(results)),
        Section("estimators", "Estimators compared", estimators_section(treatments, summary)),
        Section("sensitivity", "Hidden confounding", sensitivity_section(results, treatments)),
        Section("coefficients", "Coefficients", coefficients_section(results)),
        Section("checks", "Model checks", checks_section(results)),
        Section("rows", "Rows and notes", rows_section(summary)),
        Section("methods", "Methods", [methods_paragraph(results)]),
    ]
    figures = [block for section in sections for block in section.blocks if isinstance(block, Figure)]
    parts = [each.price_part for each in treatments if each.price_part]
    causes = listing(parts) if len(parts) == len(treatments) else names(summary["treatments"], most=3)
    page = render_page(
        summary,
        sections,
        summary["config"],
        title=f"The effect of {causes} on {quoted(summary['outcome'])}",
        subtitle=sample(summary),
        findings=opening_findings(treatments, results),
        config_title="Config",
        config_sentence="Every setting, with what the data decided filled in.",
    )
    return {"report.html": page, **chart_files(figures)}


def chart_files(figures: Iterable[Figure]) -> dict[str, str]:
    files: dict[str, str] = {}
    for figure in figures:
        stem = "-".join(filter(None, map(_slug, figure.name)))
        name, copy = f"charts/{stem}.svg", 1
        while name in files:
            copy += 1
            name = f"charts/{stem}-{copy}.svg"
        files[name] = figure.svg
    return files


def _slug(word: str) -> str:
    plain = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode().lower()
    return re.sub(r"[^a-z0-9_]+", "-", plain)[:_LONGEST_WORD].strip("-")
