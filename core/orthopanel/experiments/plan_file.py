"""Reads a plan, as `experiment plan` or a person wrote it."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.price_rules import as_share
from orthopanel.data.columns.groupings import as_text
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import match_column
from orthopanel.errors import DataError

_OWN_COLUMNS = ("change", "start", "end", "stratum", "where")


@dataclass(frozen=True)
class PlanFile:
    """Lists and arrays have an entry for each value of the column `by`."""

    by: str
    values: list[str]
    change: Floats
    # None for a control whose times are blank, and for all in a cross-section.
    start: list[str | None]
    end: list[str | None]
    stratum: Ints
    where: str | None
    notes: list[Notice]


def read_plan(source: RowSource, knows: Callable[[str], bool], has_time: bool) -> PlanFile:
    """`knows` says whether the data have a column."""
    own = {name: found for name in _OWN_COLUMNS if (found := match_column(name, source.columns))}
    if missing := [name for name in _OWN_COLUMNS[: 3 if has_time else 1] if name not in own]:
        raise DataError(
            f"The plan {source.name} has no column '{missing[0]}'. It needs a row for each store or item, "
            f"with its change, start and end. It has: {name_some(source.columns, 8)}."
        )
    source.declare(labels=[name for name in source.columns if name != own["change"]])
    rows = source.read(source.columns)
    texts = {column.name: [text or None for text in as_text(column)] for column in rows}
    by = _key_column(texts, [name for name in texts if name not in own.values()], knows, source.name)
    # A leading quote keeps a spreadsheet from taking a name for a formula.
    values = [re.sub("^'(?=[-+=@])", "", text or "") for text in texts[by]]

    def refuse(row: int, problem: str) -> DataError:
        return DataError(f"In the plan {source.name}, {by}={values[row]} {problem}")

    change = np.array([_share(text) for text in texts[own["change"]]])
    if not (is_share := np.abs(change) < 1).all():
        row = int(is_share.argmin())
        raise refuse(
            row,
            f"has the change {texts[own['change']][row] or '(blank)'}. Give a share between -1 and 1, "
            "such as -0.05 for a cut of 5%, and 0 for a control.",
        )
    blank: list[str | None] = [None] * len(values)
    start, end = (texts[own[name]] if has_time else blank for name in ("start", "end"))
    for row in np.flatnonzero(change).tolist() if has_time else ():
        if start[row] is None or end[row] is None:
            raise refuse(row, "has a change, but no start or no end.")
    if len(set(zip(change.tolist(), start, end, strict=True))) < 2 or not change.any():
        raise DataError(
            f"The plan {source.name} gives every row the same change, so there is nothing to compare. List "
            "the controls too, with a change of 0."
        )
    conditions = set(filter(None, texts[own["where"]])) if "where" in own else set()
    if len(conditions) > 1:
        raise DataError(
            f"The plan {source.name} has {len(conditions)} conditions in 'where'. Give one for all."
        )
    strata = texts[own["stratum"]] if "stratum" in own else blank
    stratum = np.unique([text or "" for text in strata], return_inverse=True)[1]
    notes = []
    if unused := [name for name in texts if name != by and name not in own.values()]:
        message = (
            f"These columns of the plan are not used: {name_some(unused)}. If the arms were drawn within "
            "groups, call that column stratum."
        )
        notes.append(Notice("plan_columns_unused", message))
    return PlanFile(by, values, change, start, end, stratum, next(iter(conditions), None), notes)


def _key_column(
    texts: dict[str, list[str | None]], names: list[str], knows: Callable[[str], bool], plan: str
) -> str:
    """The first of the data's columns that tells the plan's rows apart."""
    known = list(filter(knows, names))
    if not known:
        raise DataError(
            f"The plan {plan} does not say what was assigned: the data have no column called "
            f"{name_some(names) or 'as any of its own'}. Name its first column as the data do, such as store."
        )
    for name in known:
        if None not in texts[name] and len(set(texts[name])) == len(texts[name]):
            return name
    column = pl.Series(texts[known[0]], dtype=pl.String)
    if column.has_nulls():
        raise DataError(f"Row {column.is_null().arg_true()[0] + 1} of the plan {plan} has no {known[0]}.")
    raise DataError(
        f"The plan {plan} has several rows for {known[0]}={column.filter(column.is_duplicated())[0]}. Give "
        "each one row. If only some items moved, read finds them from the prices, or from a column 'where'."
    )


def _share(text: str | None) -> float:
    try:
        return float(as_share((text or "").replace("−", "-")))
    except ValueError:
        return np.nan
