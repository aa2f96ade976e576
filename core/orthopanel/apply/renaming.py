"""Puts new columns beside a user's, whose own give way where the names clash."""

import polars as pl

from orthopanel._base.notices import Notice


def beside_input(rows: pl.DataFrame, blocks: list[pl.DataFrame]) -> tuple[pl.DataFrame, list[Notice]]:
    """The rows once for each block, and a warning for each column that was renamed."""
    renamed, warnings = {name: f"{name}_input" for name in blocks[0].columns if name in rows}, []
    for name in renamed:
        while renamed[name] in rows:
            renamed[name] += "_"
        warnings.append(Notice("column_renamed", f"The input's column '{name}' is now '{renamed[name]}'."))
    return pl.concat([rows.rename(renamed).hstack(block) for block in blocks]), warnings
