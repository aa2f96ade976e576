"""Puts the sections into one HTML file, with its style and script inside."""

from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined, Template
from markupsafe import Markup

from orthopanel.config.yaml_writing import dump_yaml
from orthopanel.report.blocks import Section
from orthopanel.report.formatting import names, quoted, visible
from orthopanel.report.sections.opening import Finding
from orthopanel.report.treatments import Row
from orthopanel.report.words.findings import sample

# A longer table opens with this many rows, and a button for the rest.
_FIRST_ROWS = 25


def render_page(summary: Row, findings: list[Finding], sections: list[Section]) -> str:
    return _template().render(
        title=f"The effect of {names(summary['treatments'], most=3)} on {quoted(summary['outcome'])}",
        sample=sample(summary),
        version=summary["orthopanel"],
        warnings=summary["warnings"],
        findings=findings,
        sections=sections,
        config=[dump_yaml({key: value}).splitlines() for key, value in summary["config"].items()],
        first_rows=_FIRST_ROWS,
        style=Markup(_asset("report.css")),
        script=Markup(_asset("tables.js")),
    )


@cache
def _template() -> Template:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, finalize=_shown, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(_asset("page.html"))


def _shown(value: Any) -> Any:
    return visible(value) if type(value) is str else value


def _asset(name: str) -> str:
    return (files("orthopanel.report") / "templates" / name).read_text(encoding="utf-8")
