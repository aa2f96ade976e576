"""Find columns in which a blank means "as above", as in a pivot table or on an order's later lines.

They are judged by a table's first rows. `data.read.fill_down` fills them.
"""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from math import log

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags
from orthopanel._base.notices import Notice
from orthopanel.config.models import Data
from orthopanel.data import vocabulary as named
from orthopanel.data.expressions import parse_expression
from orthopanel.data.prepare.aggregating import Aggregated
from orthopanel.data.prepare.joining import Joined
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import match_column
from orthopanel.data.sources.dtypes import is_text
from orthopanel.errors import DataError

FIRST_ROWS = 5_000
_LEAST_BLANKS = 5
# Two things avoid each other if they meet this rarely beside what chance gives, and if never meeting has
# a chance of exp(−14), or one in a million.
_SELDOM, _LEAST_SURPRISE = 0.05, 14
_NEARLY_ALL = 0.9
_THINGS = named.PRODUCT | named.PLACE | named.CATEGORY | named.KIND | named.TIME | named.RECEIPT
# With a key missing in this share of the rows, what is left is no panel.
_HOPELESS = 0.75


@dataclass(frozen=True)
class Blanks:
    name: str
    share: float
    evidence: str
    # Otherwise some blocks have no value of their own, and must not get that of the block above.
    can_be_filled: bool = True

    def __str__(self) -> str:
        return f"'{self.name}' is blank in {self.share:.0%} of the first rows, and {self.evidence}"


def is_blank(values: pl.Series) -> Flags:
    values = values.alias("")
    if is_text(values.dtype):
        return (values.cast(pl.String).str.strip_chars() == "").fill_null(True).to_numpy()
    return (values.fill_nan(None) if values.dtype.is_float() else values).is_null().to_numpy()


def find_blanks(rows: pl.DataFrame, names: Collection[str], keys: Collection[str] = ()) -> Iterator[Blanks]:
    """Those of `names` whose blanks continue a block of rows. `keys` are known to name things."""
    blanks = {
        each.name: is_blank(each) for each in rows if not each.dtype.is_nested() and each.dtype != pl.Object
    }
    starts = {
        name: rows[name].alias("").ne_missing(rows[name].alias("").shift()).to_numpy()
        for name, blank in blanks.items()
        if not blank.any()
    }
    times = [name for name in starts if rows[name].dtype.is_temporal() or named.TIME & set(named.words(name))]
    labels = [name for name in blanks if name in keys or _names_a_thing(name)]
    heads = [blanks[name] for name in labels if _labels_blocks(rows[name].alias(""), blanks[name])]
    for name in names:
        if (blank := blanks.get(name)) is None or not _LEAST_BLANKS <= blank.sum() < len(blank):
            continue
        if any(_goes_by(rows[name], rows[time]) for time in times):
            continue
        share, example = float(blank.mean()), repr(rows[name].cast(pl.String)[int(blank.argmin())][:40])
        # The first blank after each value.
        opens = blank & np.roll(~blank, 1)
        every = [each for each, new in starts.items() if _heads_every_block(blank, opens, new)]
        some = [each for each, new in starts.items() if _heads_some_blocks(blank, opens, new)]
        if every:
            yield Blanks(
                name, share, f"has a value, such as {example}, on the first line of each '{every[0]}'"
            )
        elif any(np.array_equal(blank, head) for head in heads):
            yield Blanks(name, share, f"its values, such as {example}, head blocks of blanks")
        elif some:
            evidence = f"has a value, such as {example}, only on the first line of a '{some[0]}'"
            yield Blanks(name, share, evidence, can_be_filled=False)


def _goes_by(values: pl.Series, times: pl.Series) -> bool:
    """As a holiday does, which may well fall on each unit's first row."""
    return pl.DataFrame({"value": values, "time": times}).n_unique() == times.n_unique() <= len(times) / 2


def _names_a_thing(name: str) -> bool:
    """Unlike a holiday or a coupon's code, which most rows lack."""
    words = set(named.words(name))
    return bool(words & _THINGS) and words <= _THINGS | named.CODE | named.DESCRIPTION


def _labels_blocks(values: pl.Series, blank: Flags) -> bool:
    """From the first row on, each label is new; or the blocks are more alike in length than by chance."""
    if 2 * blank.sum() <= len(blank) or blank[0]:
        return False
    labels, lengths = values.filter(~blank), np.diff(np.flatnonzero(~blank))
    if labels.n_unique() >= _NEARLY_ALL * len(labels):
        return True
    return labels.rle().len() >= _NEARLY_ALL * len(labels) and bool(lengths.std() < lengths.mean() / 2)


def _heads_every_block(blank: Flags, opens: Flags, starts: Flags) -> bool:
    # A column that merely ends early in each unit has values in the second rows too.
    seconds = np.roll(starts, 1) & ~starts
    return (
        _avoids(starts, blank)
        and (opens & ~starts).sum() >= _NEARLY_ALL * opens.sum()
        and bool(blank[seconds].sum() >= blank.mean() * seconds.sum() / 2)
    )


def _heads_some_blocks(blank: Flags, opens: Flags, starts: Flags) -> bool:
    return _avoids(~blank, ~starts) and bool((opens & ~starts).sum() >= _LEAST_BLANKS)


def _avoids(these: Flags, those: Flags) -> bool:
    count, share = int(these.sum()), float(those.mean())
    return (
        bool((these & those).sum() <= _SELDOM * count * share) and -count * log(1 - share) > _LEAST_SURPRISE
    )


def blank_warnings(source: RowSource, data: Data, columns: Collection[str]) -> list[Notice]:
    """Of the keys, the columns that a filter tests, and the text among `columns`, in each table.

    Raises `DataError` where most rows would lose their unit or their time.
    """
    filters = [data.where, data.aggregate and data.aggregate.where]
    tested = [name for text in filters if text for name in parse_expression("where", text).inputs]
    identifying = [*data.unit, *filter(None, [data.time])]
    keys = list(identifying)
    if isinstance(source, Aggregated):
        # A blank amount is nothing sold.
        tested = [name for name in tested if not match_column(name, source.summed)]
        columns, source = [*columns, *source.summed], source.lines
    found: list[Notice] = []
    while isinstance(source, Joined):
        theirs = [list(source.taken(names).values()) for names in (tested, columns)]
        found += _warnings(source.right, f"{source.key}.read", list(source.by.values()), *theirs)
        keys, source = [*keys, *source.by], source.left
    return [*_warnings(source, "data.read", keys, tested, columns, identifying), *found]


def _warnings(
    table: RowSource,
    section: str,
    keys: Collection[str],
    tested: Collection[str],
    others: Collection[str],
    identifying: Collection[str] = (),
) -> list[Notice]:
    keys, tested, others, identifying = (
        list(filter(None, (match_column(name, table.columns) for name in names)))
        for names in (keys, tested, others, identifying)
    )
    names = list(dict.fromkeys([*keys, *tested, *(name for name in others if is_text(table.schema[name]))]))
    if all(is_blank(each).sum() < _LEAST_BLANKS for each in table.head(FIRST_ROWS, names)):
        return []
    # What is said of the columns that the model does not use would only confuse.
    said, rows = list(table.notes), table.head(FIRST_ROWS)
    table.notes[:] = said
    found = [each for each in find_blanks(rows, names, keys) if each.can_be_filled or each.name in tested]
    warnings = []
    listed = json.dumps([each.name for each in found if each.can_be_filled], ensure_ascii=False)
    for each in found:
        advice = f"set {section}.fill_down: {listed}" if each.can_be_filled else "repeat it on those lines"
        message = f'{table.name}: {each}. A blank is read as missing. If it means "as above", {advice}.'
        if each.name in identifying and each.can_be_filled and each.share >= _HOPELESS:
            raise DataError(f"{message} If not, remove those rows.")
        warnings.append(Notice("blank_as_above", message))
    return warnings
