"""Text in a format that has types. Decimals are numbers there too, but ids and codes stay labels."""

from collections.abc import Sequence

import polars as pl

from orthopanel.config.reading import ReadOptions
from orthopanel.data.sources.dtypes import unnamed
from orthopanel.data.sources.evidence import Evidence
from orthopanel.data.sources.table import RawTable, reading

# Enough to see that a column of words holds no numbers, which spares a pass over it.
_FIRST_ROWS = 1_000
# A list of codes is shorter than this, so no more spellings are compared.
_MOST_CODES = 20_000


def numbers_in_text(column: str, tables: Sequence[RawTable], options: ReadOptions) -> Evidence | None:
    """None for words, and for codes that would lose something as numbers: 007, 01.11, or 1.1 and 1.10."""
    first, evidence = Evidence(), Evidence(expects_point=True)
    with reading(tables[0].name):
        first.observe(unnamed(tables[0].head([column], _FIRST_ROWS)[column]), options)
    if not _may_be_numbers(first):
        return None
    if first.has_values and not is_quantity(first) and all(_are_integers(column, each) for each in tables):
        return first
    spellings = pl.Series(dtype=pl.String)
    for table in tables:
        for values in table.scan(column):
            evidence.observe(values, options)
            if not _may_be_numbers(evidence):
                return None
            if evidence.marked and len(spellings) < _MOST_CODES:
                spellings = pl.concat([spellings, values.drop_nulls().unique()]).unique()
    is_codes = len(spellings) < _MOST_CODES and _are_codes(spellings.str.strip_chars())
    return evidence if evidence.has_values and not is_codes else None


def is_quantity(evidence: Evidence) -> bool:
    """Bare whole numbers are as likely to be ids."""
    return bool(evidence.marked or evidence.symbols.examples)


def _are_integers(column: str, table: RawTable) -> bool:
    """The usual case, ids, takes a far quicker pass than the evidence does."""
    parts = table.scan(column)
    return all(part.cast(pl.Int64, strict=False).null_count() == part.null_count() for part in parts)


def _may_be_numbers(evidence: Evidence) -> bool:
    return bool(evidence.readings) and not evidence.leading_zero


def _are_codes(spellings: pl.Series) -> bool:
    # 7 and 7.0 are one number written by two programs, but 1.1 and 1.10 are two sections.
    decimals = spellings.filter(spellings.str.contains(r"^[0-9]+\.[0-9]*[1-9][0-9]*$")).unique()
    would_merge = decimals.cast(pl.Float64).n_unique() < len(decimals)
    return would_merge or spellings.str.contains(r"^0[0-9]+\.").any()
