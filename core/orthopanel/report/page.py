"""What a page is made of, and the one HTML file that holds it, with its style and script inside.

A block of a section is a heading, a figure, a table, or a plain string for a paragraph.
"""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, ClassVar, Literal, NamedTuple

from jinja2 import Environment, StrictUndefined, Template
from markupsafe import Markup

from orthopanel.config.yaml_format import dump_yaml
from orthopanel.exports import visible
from orthopanel.report.treatments import Row

# A longer table opens with this many rows, and a button for the rest.
_FIRST_ROWS = 25


@dataclass(frozen=True)
class Heading:
    kind: ClassVar[str] = "heading"
    text: str


@dataclass(frozen=True)
class Figure:
    kind: ClassVar[str] = "figure"
    # The words of its file name.
    name: tuple[str, ...]
    svg: str
    caption: str = ""


class Cell(NamedTuple):
    text: str
    # What a numeric cell sorts by.
    value: float | None = None


class Header(NamedTuple):
    title: str
    style: Literal["text", "number", "note", "codes"]


@dataclass(frozen=True)
class ReportTable:
    kind: ClassVar[str] = "table"
    id: str
    headers: list[Header]
    rows: list[list[Cell]]


Block = str | Heading | Figure | ReportTable


@dataclass(frozen=True)
class Section:
    id: str
    title: str
    blocks: list[Block]


@dataclass(frozen=True)
class Finding:
    """What a page opens with."""

    headline: str
    blocks: list[Block]


def render_page(summary: Row, sections: list[Section], config: Row, **parts: str | list[Finding]) -> str:
    """The page's HTML. Sections without blocks are left out.

    `summary` gives the version and the warnings, and `config` the YAML of the last section. `parts` fill
    the template by name: `title`, `subtitle`, `findings`, `config_title` and `config_sentence`.
    """
    return _template().render(
        parts,
        version=summary["orthopanel"],
        warnings=summary["warnings"],
        sections=[section for section in sections if section.blocks],
        config=[dump_yaml({key: value}).splitlines() for key, value in config.items()],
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
