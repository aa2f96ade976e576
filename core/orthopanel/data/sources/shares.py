"""Cuts a source into shares of consecutive rows, which workers read for themselves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from orthopanel.data.sources.table import RawTable, TableSection, reading
from orthopanel.errors import DataError


@dataclass(frozen=True)
class Share:
    first_row: int
    # Each with the position of its table.
    sections: list[tuple[int, TableSection]]


def cut_into_shares(tables: Sequence[RawTable], count: int) -> list[Share]:
    """Up to `count` shares of about equal size. There are none unless every table has sections."""
    total, start = sum(table.rows for table in tables), 0
    shares: dict[int, Share] = {}
    for position, table in enumerate(tables):
        with reading(table.name):
            sections = table.sections()
        if sections is None:
            return []
        check_height(table.name, table.rows, sum(section.rows for section in sections))
        for section in (each for each in sections if each.rows):
            shares.setdefault(start * count // total, Share(start, [])).sections.append((position, section))
            start += section.rows
    return list(shares.values())


def stored_batches(
    tables: Sequence[RawTable], share: Share | None, columns: Sequence[str], rows: int
) -> Iterator[tuple[RawTable, pl.DataFrame]]:
    """The rows of a share, or of all tables, as they are stored."""
    for position, section in share.sections if share else ((n, None) for n in range(len(tables))):
        table, height = tables[position], 0
        with reading(table.name):
            frames = (
                table.section_batches(section, columns, rows) if section else table.batches(columns, rows)
            )
            for frame in frames:
                height += frame.height
                yield table, frame
        check_height(table.name, (section or table).rows, height)


def check_height(name: str, expected: int, height: int) -> None:
    if height != expected:
        raise DataError(
            f"{name} gave {height:,} rows instead of {expected:,}. "
            f"It is corrupt, or changed while it was read."
        )


def regroup(pieces: Iterator[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """Frames of `rows` rows; the last may be shorter."""
    held: list[pl.DataFrame] = []
    room = rows
    for piece in pieces:
        while piece.height >= room:
            yield pl.concat([*held, piece.head(room)], rechunk=bool(held))
            piece, held, room = piece.slice(room), [], rows
        if piece.height:
            held.append(piece)
            room -= piece.height
    if held:
        yield pl.concat(held, rechunk=len(held) > 1)
