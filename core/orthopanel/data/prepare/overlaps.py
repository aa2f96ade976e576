"""Find sale lines that stand in two files, as they do when each extract starts before the last one ended.

Equal lines can be separate sales, so a match alone proves nothing. Two files overlap if, over the time that
both cover, nearly every line of one is in the other, and as often.
"""

from collections.abc import Callable, Sequence
from pathlib import PurePath

import numpy as np
import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.data.prepare.joining import LINE

# Lines are drawn by their hash, so that copies are drawn together. One day of two years leaves hundreds.
_SAMPLE_LINES = 200_000
# Lines may be corrected between two extracts. Separate sales agree far less often than this.
_LEAST_SHARE = 0.9
_LEAST_MATCHES = 10


class OverlapCheck:
    def __init__(self, files: Sequence[tuple[str, int]]) -> None:
        """`files` are names and numbers of lines, in order."""
        # Hive partitions give their files one name.
        short = [PurePath(name).name for name, _ in files]
        self._names = short if len(set(short)) == len(short) else [name for name, _ in files]
        self._ends = np.cumsum([rows for _, rows in files])
        self._stride = -(-int(self._ends[-1]) // _SAMPLE_LINES)
        self._samples: list[pl.DataFrame] = []

    def add(self, lines: pl.DataFrame, times: pl.Series, counts: pl.Series | None) -> None:
        """`lines` have `LINE`. One in which `counts`, the first value to be summed, is 0 adds nothing."""
        hashes = lines.drop(LINE).hstack([times.alias("time")]).hash_rows()
        rows = pl.DataFrame({"hash": hashes, "time": times, "line": lines[LINE]})
        is_drawn = hashes % self._stride == 0
        rows = rows.filter(is_drawn if counts is None else is_drawn & (counts != 0))
        file = pl.Series(np.searchsorted(self._ends, rows["line"].to_numpy(), side="right"))
        self._samples.append(rows.with_columns(file=file).group_by("hash", "file", "time").len("copies"))

    def warnings(self, in_order: Callable[[pl.Series], pl.Series]) -> list[Notice]:
        """`in_order` sorts distinct times."""
        lines = pl.concat(self._samples).group_by("hash", "file", "time").sum().sort("hash", "file")
        is_copy = pl.all_horizontal(pl.col("hash", "copies") == pl.col("hash", "copies").shift())
        matches = lines.with_columns(earlier=pl.col("file").shift()).filter(is_copy)
        pairs = matches.group_by("earlier", "file").agg(pl.len(), pl.sum("copies"))
        pairs = pairs.filter(pl.col("len") >= _LEAST_MATCHES).sort("earlier", "file")
        if pairs.is_empty():
            return []
        times = in_order(lines["time"].unique())
        ranked = lines.join(times.to_frame("time").with_row_index("rank"), on="time")
        # One axis, on which each file has a stretch for its times.
        places = np.sort(ranked["file"].to_numpy() * len(times) + ranked["rank"].to_numpy())
        starts = pairs.select("earlier", "file").to_numpy() * len(times)
        first = (places[np.searchsorted(places, starts)] - starts).max(axis=1, keepdims=True)
        last = (places[np.searchsorted(places, starts + len(times)) - 1] - starts).min(axis=1, keepdims=True)
        covered = np.searchsorted(places, starts + last, "right") - np.searchsorted(places, starts + first)
        overlaps = np.flatnonzero(pairs["len"].to_numpy() >= _LEAST_SHARE * covered.min(axis=1))
        if not len(overlaps):
            return []
        at, twice = int(overlaps[0]), self._stride * int(pairs["copies"].gather(overlaps).sum())
        start, end = (_shown(times, int(each[at, 0])) for each in (first, last))
        count = f"{twice:,}" if self._stride == 1 else f"about {float(f'{twice:.2g}'):,.0f}"
        more = f", as do {len(overlaps) - 1:,} more pair(s) of files" if len(overlaps) > 1 else ""
        message = (
            f"The files overlap, so {count} of {self._ends[-1]:,} lines are counted twice. "
            f"{self._names[pairs['earlier'][at]]} and {self._names[pairs['file'][at]]} hold the same lines"
            f"{f' from {start} to {end}' if start else ''}{more}. Keep each line in one file only."
        )
        return [Notice("overlapping_files", message)]


def _shown(times: pl.Series, place: int) -> str:
    time = times.slice(place, 1)
    return (time.dt.date() if time.dtype == pl.Datetime else time).cast(pl.String).item()
