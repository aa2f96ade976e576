"""Delimited text. Opening it takes one pass, which checks every row and gathers evidence on every column."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from orthopanel.config.reading import ReadOptions
from orthopanel.data.sources.csv_blocks import read_blocks
from orthopanel.data.sources.csv_layout import detect_layout
from orthopanel.data.sources.evidence import Evidence
from orthopanel.data.sources.header import EDGE_ROWS, refuse_totals
from orthopanel.data.sources.table import RawTable


class CsvTable(RawTable):
    def __init__(self, file: Path, options: ReadOptions) -> None:
        super().__init__(str(file))
        self._file, self._footer_rows = file, 0 if options.footer_rows == "auto" else options.footer_rows
        self._layout = layout = detect_layout(file, options)
        self._positions = {name: position for position, name in enumerate(layout.names)}
        self.notes = list(layout.notes)
        self.refuse_repeats(layout.names)
        self.dtypes = dict.fromkeys(layout.names, pl.String())
        self.evidence = {name: Evidence(expects_point=layout.separator == ",") for name in layout.names}
        self.rows = empty_rows = continued_lines = 0
        last_rows = pl.DataFrame()
        for block in read_blocks(file, layout, range(len(layout.names)), self._footer_rows):
            last_rows = pl.concat([last_rows, block.cells.tail(EDGE_ROWS)], how="diagonal").tail(EDGE_ROWS)
            self.rows += block.cells.height
            empty_rows += block.empty_rows
            continued_lines += block.continued_lines
            for name, position in self._positions.items():
                self.evidence[name].observe(block.cells.to_series(position), options)
        if options.footer_rows == "auto":
            refuse_totals(self.name, last_rows.rows())
        elif options.footer_rows:
            self.note("footer_rows", f"skipped the last {options.footer_rows:,} row(s).")
        if empty_rows:
            self.note("empty_rows", f"skipped {empty_rows:,} empty row(s).")
        if continued_lines:
            self.note("multiline_values", f"{continued_lines:,} line(s) continue a quoted value from above.")

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        positions = [self._positions[name] for name in columns]
        for block in read_blocks(self._file, self._layout, positions, self._footer_rows):
            yield pl.DataFrame(dict(zip(columns, block.cells.get_columns(), strict=True)))
