"""Each row's effect K′β and its interval, from a fitted effect model."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import polars as pl
from scipy import sparse

from orthopanel._base.arrays import Flags, Ints
from orthopanel._base.notices import WARNING_SEPARATOR
from orthopanel.data.columns.groupings import encode_all
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.bootstrap import critical_value
from orthopanel.effects.covariance import Covariance
from orthopanel.effects.effect_model import EffectModel


class _Flags:
    """What is unusual about each row, and whether it still has an effect."""

    def __init__(self, rows: int) -> None:
        self.text = np.full(rows, "", dtype=object)
        self.null = np.zeros(rows, dtype=bool)
        # In no level that the run has seen.
        self.unseen = np.zeros(rows, dtype=bool)

    def add(self, rows: Flags, text: str, null: bool) -> None:
        self.text[rows] += f"; {text}"
        self.null |= rows & null

    def add_warnings(self, of_level: list[str | None], levels: Ints) -> None:
        """Each code that concerns one of a row's `levels`, unless the row has no effect."""
        codes = [each.split(WARNING_SEPARATOR) if each else [] for each in of_level]
        for code in dict.fromkeys(code for each in codes for code in each):
            self.add(
                np.array([code in each for each in codes])[levels].any(axis=0) & ~self.null, code, null=False
            )


@dataclass(frozen=True)
class DistinctEffects:
    """The effects of a frame's rows, with one entry for each distinct row of K."""

    # estimate, std_error, ci_low, ci_high and flag.
    table: pl.DataFrame
    # On the columns of K.
    weights: sparse.csr_array
    # For each grouping or tree, the column of K that is the entry's own level.
    levels: Ints
    unseen: Flags
    # For each of the frame's rows, its entry.
    entry_of_row: Ints


def row_effects(
    model: EffectModel, treatment: int, frame: pl.DataFrame, of_levels: pl.DataFrame | None = None
) -> pl.DataFrame:
    """Return one treatment's effect in each row of `frame`, with its standard error, interval and flag.

    Where K is one grouping or tree, `of_levels` may hold further columns, with a row for each column of K.
    Each row of the result then also gets those of its own level.
    """
    found = distinct_effects(model, treatment, frame)
    table = found.table
    if of_levels is not None:
        own = pl.Series(found.levels[0]).set(pl.Series(found.unseen), None)
        table = table.drop("flag").hstack([*of_levels.select(pl.all().gather(own)), table["flag"]])
    return table[found.entry_of_row]


def distinct_effects(model: EffectModel, treatment: int, frame: pl.DataFrame) -> DistinctEffects:
    """Compute the effect of the treatment at this position, for the modifiers' values in `frame`.

    Without continuous modifiers, rows that are in the same groups are computed only once.
    """
    modifiers = model.modifiers
    codes = encode_all(frame, {grouping.name: grouping for grouping in modifiers.groupings}, modifiers.starts)
    numbers = [as_numbers(frame.get_column(name), "predict").to_numpy() for name in modifiers.continuous]
    count, copies = frame.height, None
    if not numbers:
        table = pl.DataFrame(
            [pl.zeros(count, pl.Int8, eager=True).alias(""), *map(pl.Series, codes, codes.values())]
        )
        distinct = table.unique(maintain_order=True)
        copies = table.join(
            distinct.with_row_index("\0"), on=table.columns, how="left", maintain_order="left"
        )["\0"]
        count, codes = distinct.height, {name: distinct.get_column(name).to_numpy() for name in codes}
    flags = _Flags(count)
    weights, levels = _group_weights(model, treatment, codes, flags)
    for name, values in zip(modifiers.continuous, numbers, strict=True):
        flags.add(~np.isfinite(values), f"missing or infinite {name}", null=True)
    centred = np.nan_to_num(
        np.array(numbers).reshape(len(numbers), count).T - modifiers.centres, posinf=0, neginf=0
    )
    weights = sparse.hstack([weights, sparse.csr_array(centred)], format="csr")

    if model.warnings:
        flags.add_warnings(model.warnings[treatment], levels)
    # A slope counts in every row that is away from its modifier's mean.
    slopes = np.where(centred != 0, np.arange(modifiers.first_continuous, modifiers.size), 0).T
    parts = [*levels, *slopes, *([np.zeros(count, dtype=np.int64)] if numbers else [])]
    adjustment = reduce(Adjustment.weakest, map(model.adjustment(treatment).__getitem__, parts))
    thin = ~adjustment.suffices & ~flags.null
    flags.add(thin, "too few clusters for an error", null=False)
    estimate = np.where(flags.null, np.nan, weights @ model.beta[treatment])
    if model.covariances is None:
        assert model.level_variances is not None
        variance = model.level_variances[treatment, levels[0]]
    else:
        variance = Covariance.of_matrix(model.covariances[treatment]).variances(weights)
    variance = np.where(flags.null | thin, np.nan, variance)
    dof, correction = adjustment.applied(model.small_sample)
    error = np.sqrt(np.maximum(variance * correction, 0.0))
    distinct_dof, place = np.unique(dof, return_inverse=True)
    half = critical_value(1 - model.level, distinct_dof)[place] * error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "ci_low": estimate - half,
        "ci_high": estimate + half,
    }
    flag = pl.Series("flag", flags.text.tolist(), pl.String).str.strip_prefix("; ").replace("", None)
    effects = pl.DataFrame(
        [*(pl.Series(name, values, nan_to_null=True) for name, values in columns.items()), flag]
    )
    return DistinctEffects(
        effects, weights, levels, flags.unseen, np.arange(count) if copies is None else copies.to_numpy()
    )


def _group_weights(
    model: EffectModel, treatment: int, codes: dict[str, Ints], flags: _Flags
) -> tuple[sparse.csr_array, Ints]:
    """Each row's weights on the constant and the levels; and the columns of K that are its own levels."""
    modifiers, count = model.modifiers, len(flags.null)
    width, known = modifiers.first_continuous, model.known[treatment]

    def picks(columns: Ints) -> sparse.csr_array:
        return sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, width))

    node = np.zeros(count, dtype=np.int64)
    reached = np.ones(count, dtype=bool)
    for above, name in zip([None, *model.hierarchy], model.hierarchy, strict=False):
        seen = codes[name] >= 0
        fallback = f": the effect of its {above} is used" if above else ""
        flags.add(reached & ~seen, f"unseen {name}{fallback}", null=above is None)
        node, reached = np.where(seen, modifiers.starts[name] + codes[name], node), seen
    weights = picks(node) @ _tree_means(model, treatment)
    levels = [node] if model.hierarchy or not modifiers.groupings else []
    for name, start in modifiers.starts.items():
        if name not in model.hierarchy:
            flags.add(codes[name] < 0, f"unseen {name}", null=True)
            levels.append(start + np.maximum(codes[name], 0))
            weights = weights + picks(levels[-1])
    flags.unseen = flags.null.copy()
    flags.add(
        ~known[levels].all(axis=0) & ~flags.null, "the effect is not identified for this group", null=True
    )
    return weights, np.array(levels)


def _tree_means(model: EffectModel, treatment: int) -> sparse.csr_array:
    """For each node of the tree, the mean over its rows of the constant and of the tree's indicators."""
    modifiers = model.modifiers
    width = modifiers.first_continuous
    if not model.hierarchy:
        return sparse.csr_array(([1.0], ([0], [0])), shape=(width, width))
    groupings = {grouping.name: grouping for grouping in modifiers.groupings}
    leaves = groupings[model.hierarchy[-1]].size
    level: Ints = np.arange(leaves)
    path: list[Ints] = [np.zeros(leaves, dtype=np.int64)]
    for name in reversed(model.hierarchy):
        path.append(modifiers.starts[name] + level)
        level = groupings[name].parents[level]
    places = (np.tile(np.arange(leaves), len(path)), np.concatenate(path))
    membership = sparse.csr_array((np.ones(len(places[0])), places), shape=(leaves, width))
    weighted = sparse.diags_array(model.level_weights[treatment, path[1]]) @ membership
    totals = weighted.sum(axis=0)
    return sparse.csr_array(
        sparse.diags_array(1 / np.where(totals > 0, totals, np.inf)) @ weighted.T @ membership
    )
