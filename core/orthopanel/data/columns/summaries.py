"""Summary statistics of the clean rows: each numeric column's spread, and each categorical column's levels.

They are taken for each partition, and then merged. Each includes a fingerprint, a random projection by which
two columns that say the same can be recognised without comparing their rows.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.cells import cells_of, run_starts
from orthopanel.config import limits
from orthopanel.data.columns.groupings import MISSING_LABEL, PATH_SEPARATOR, Grouping, text_levels
from orthopanel.data.columns.keys import PERIOD, UNIT
from orthopanel.data.columns.roles import ColumnRoles
from orthopanel.errors import DataError

Path = tuple[str | None, ...]
# A column whose range is below this share of its size varies only by rounding.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Spread:
    """A numeric column, over the rows that are kept."""

    mean: float
    deviation: float
    low: float
    high: float
    varies_in_unit: bool
    # Σ r · (value − mean) for two fixed random vectors r. Once merged, in absolute value and over the
    # deviation.
    fingerprint: list[float]

    @property
    def is_constant(self) -> bool:
        return self.high - self.low <= _ROUNDING * max(abs(self.low), abs(self.high))


@dataclass(frozen=True)
class LevelCounts:
    paths: list[Path]
    # For each path: rows, then the first treatment's mean, its sum of squares about that mean, and Σ r.
    moments: Floats
    varies_in_unit: bool


@dataclass(frozen=True)
class PartitionSummary:
    rows: int
    unit_range: tuple[int, int]
    period_rows: Ints
    random_sums: Floats
    spreads: dict[str, Spread]
    levels: dict[str, LevelCounts]
    cluster_levels: dict[str, LevelCounts]


def summarise_partition(frame: pl.DataFrame, roles: ColumnRoles, periods: int) -> PartitionSummary:
    """Summarise one clean partition, whose rows are sorted by unit. `periods` is the panel's number of
    them.
    """
    unit = frame[UNIT].to_numpy()
    same_unit = unit[1:] == unit[:-1]
    treatment = frame.get_column(roles.treatments[0]).to_numpy()

    random = np.random.default_rng(int(unit[0])).random((2, frame.height))
    random -= 0.5

    def varies(values: Floats | Ints) -> bool:
        return bool(((values[1:] != values[:-1]) & same_unit).any())

    def count(name: str, above: tuple[list[Path], Ints] | None) -> tuple[LevelCounts, Ints]:
        texts, codes = text_levels(frame.get_column(name))
        _check_level_count(name, len(texts))
        paths: list[Path] = [(text,) for text in texts]
        if above is not None:
            codes, pairs = cells_of(above[1], len(above[0]), codes, len(paths))
            paths = [above[0][pair // len(paths)] + paths[pair % len(paths)] for pair in pairs.tolist()]
        starts = run_starts(codes)
        of_runs, lengths = codes[starts], np.diff(starts, append=len(codes))

        def sums(values: Floats) -> np.ndarray:
            return np.bincount(of_runs, np.add.reduceat(values, starts))

        rows = np.bincount(of_runs, lengths)
        moments = np.column_stack([rows, np.zeros((len(rows), 2)), sums(random[0])])
        if name in roles.groups:
            moments[:, 1] = sums(treatment) / rows
            moments[:, 2] = sums((treatment - np.repeat(moments[of_runs, 1], lengths)) ** 2)
        return LevelCounts(paths, moments, varies(codes)), codes

    spreads = {}
    for name in dict.fromkeys([*roles.numeric, *([roles.weight] if roles.weight else [])]):
        values = frame.get_column(name).to_numpy()
        mean = float(values.mean())
        centred = values - mean
        deviation = float(np.sqrt(centred @ centred / len(values)))
        spreads[name] = Spread(
            mean,
            deviation,
            float(values.min()),
            float(values.max()),
            varies(values),
            (random @ centred).tolist(),
        )
    levels: dict[str, LevelCounts] = {}
    above = None
    for name in roles.hierarchy:
        levels[name], codes = count(name, above)
        above = (levels[name].paths, codes)
    levels |= {name: count(name, None)[0] for name in roles.categorical if name not in levels}
    clusters = {name: count(name, None)[0] for name in roles.clusters}
    return PartitionSummary(
        frame.height,
        (int(unit[0]), int(unit[-1]) + 1),
        np.bincount(frame[PERIOD].to_numpy(), minlength=periods),
        random.sum(axis=1),
        spreads,
        levels,
        clusters,
    )


def merge_spreads(summaries: list[PartitionSummary]) -> dict[str, Spread]:
    """Each numeric column's spread over all partitions. The variance is that within plus that between
    them.
    """
    shares = np.array([summary.rows for summary in summaries]) / sum(summary.rows for summary in summaries)
    random_sums = np.array([summary.random_sums for summary in summaries])
    merged = {}
    for name in summaries[0].spreads:
        parts = [summary.spreads[name] for summary in summaries]
        means = np.array([part.mean for part in parts])
        mean = float(shares @ means)
        variance = shares @ (np.array([part.deviation for part in parts]) ** 2 + (means - mean) ** 2)
        projections = (means - mean) @ random_sums + np.sum([part.fingerprint for part in parts], axis=0)
        merged[name] = Spread(
            mean,
            float(np.sqrt(variance)),
            min(part.low for part in parts),
            max(part.high for part in parts),
            any(part.varies_in_unit for part in parts),
            (np.abs(projections) / (np.sqrt(variance) or 1.0)).tolist(),
        )
    return merged


def merge_levels(counts: list[dict[str, LevelCounts]], hierarchy: list[str]) -> dict[str, Grouping]:
    """Each categorical column's `Grouping`, from every partition's counts. Levels are in natural order."""
    groupings: dict[str, Grouping] = {}
    codes_above: dict[Path, int] = {}
    for name in counts[0]:
        parts = [count[name] for count in counts]
        distinct = {path for part in parts for path in part.paths}
        _check_level_count(name, len(distinct))
        paths = sorted(distinct, key=lambda path: [_natural_order(text) for text in path])
        code_of = {path: code for code, path in enumerate(paths)}
        codes = np.array([code_of[path] for part in parts for path in part.paths])
        part_rows, part_means, part_squares, part_random = np.concatenate([part.moments for part in parts]).T
        rows = np.bincount(codes, part_rows)
        means = np.bincount(codes, part_rows * part_means) / rows
        squares = np.bincount(codes, part_squares + part_rows * (part_means - means[codes]) ** 2)
        depth = hierarchy.index(name) if name in hierarchy else 0
        groupings[name] = Grouping(
            name=name,
            parent=hierarchy[depth - 1] if depth else None,
            values=[path[-1] for path in paths],
            parents=np.array([codes_above[path[:-1]] if depth else 0 for path in paths]),
            labels=_labels(paths),
            rows=rows.astype(np.int64),
            spread=squares / rows,
            fingerprint=float(np.linalg.norm(np.bincount(codes, part_random))),
            varies_in_unit=any(part.varies_in_unit for part in parts),
        )
        codes_above = code_of
    return groupings


def _check_level_count(name: str, count: int) -> None:
    if count > limits.LEVELS:
        raise DataError(
            f"Column '{name}' has {count:,} levels or more, above the limit of {limits.LEVELS:,}; its "
            f"cross-products could need {8 * count**2 / 1e9:,.0f} GB of memory. Is it an id? Use a coarser "
            "column."
        )


def _natural_order(text: str | None) -> tuple[int, float, str]:
    """Numbers by value, then text, then the null."""
    if text is None:
        return 2, 0.0, ""
    is_number = text.removeprefix("-").replace(".", "", 1).isdecimal()
    return (0, float(text), text) if is_number else (1, 0.0, text)


def _labels(paths: list[Path]) -> list[str]:
    """Distinct labels, even where two paths would read alike."""
    labels: dict[str, None] = {}
    for path in paths:
        plain = label = PATH_SEPARATOR.join(MISSING_LABEL if text is None else text for text in path)
        copy = 1
        while label in labels:
            copy += 1
            label = f"{plain} ({copy})"
        labels[label] = None
    return list(labels)
