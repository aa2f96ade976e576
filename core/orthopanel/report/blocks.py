"""What a section of the page is made of. A plain string is a paragraph."""

from typing import ClassVar, Literal, NamedTuple

from orthopanel._base.frozen import frozen


@frozen
class Heading:
    kind: ClassVar[str] = "heading"
    text: str


@frozen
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


@frozen
class Table:
    kind: ClassVar[str] = "table"
    id: str
    headers: list[Header]
    rows: list[list[Cell]]


Block = str | Heading | Figure | Table


@frozen
class Section:
    id: str
    title: str
    blocks: list[Block]


@frozen
class Finding:
    """What a page opens with."""

    headline: str
    blocks: list[Block]
