"""What a section of the page is made of. A plain string is a paragraph."""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple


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
class Table:
    kind: ClassVar[str] = "table"
    id: str
    headers: list[Header]
    rows: list[list[Cell]]


Block = str | Heading | Figure | Table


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
