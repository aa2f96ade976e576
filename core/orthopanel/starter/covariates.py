"""Propose the groups that get an effect of their own, the names to show for them, and the controls."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import polars as pl

from orthopanel.data import vocabulary as named
from orthopanel.starter.clusters import spans_clusters
from orthopanel.starter.columns import (
    ColumnProfile,
    RoleEvidence,
    distinct_rows,
    key_of,
    names_of,
    share,
    values_for_each,
)
from orthopanel.starter.sale_lines import find_named, find_product

# What a first table can show: groups side by side, and the leaves of a tree.
_MOST_GROUPS, _MOST_LEAVES = 50, 100
_MOST_GROUPS_MENTIONED = 1000
_LEAST_ROWS_PER_GROUP = 50
# Values for each key, where 1 is exact. A few units change category, a name such as "Other" recurs under
# several parents, and descriptions are retyped.
_NEARLY_FIXED, _NEARLY_NESTED, _NEARLY_NAMED = 1.05, 1.25, 1.5
_MEASUREMENT = r"(?i)^\s*[\d.,/x ]+\s*(fl )?(oz|lbs?|ct|pk|pack|[mc]?l|lt|[km]?g|[cm]m|gal?|in)\.?\s*$"

# On average. An item's effect is shrunk toward its siblings' mean, which is noisy if they are few.
_ITEMS_IN_A_BRANCH = 5

_MOST_LEVELS = 30
_DEMAND_SHIFTERS = {
    "promotions": named.PROMOTION,
    "holidays": named.HOLIDAY,
    "the day of the week": named.WEEKEND,
    "the weather": named.WEATHER,
}


@dataclass(frozen=True)
class GroupChoice:
    # One column, or the levels of a tree from the top down.
    levels: list[ColumnProfile]
    reason: str
    candidates: list[str] = field(default_factory=list)
    # The whole tree, where only its top is proposed.
    deeper: list[str] = field(default_factory=list)


def find_groups(
    columns: Sequence[ColumnProfile],
    unit: list[ColumnProfile],
    labels: dict[str, str],
    cluster: ColumnProfile | None,
) -> GroupChoice:
    """Only labels that stay fixed within a unit, so that the treatment cannot have moved them."""
    usable = [
        column
        for column in (*unit, *columns)
        if (column.is_text or column.name in labels or _is_code_of_groups(column, unit))
        and column.name not in labels.values()
        and 1 < len(column.levels) <= min(_MOST_GROUPS_MENTIONED, len(column.values) / 10)
        and (not unit or is_fixed_within(column, unit))
        and (cluster is None or spans_clusters(column, cluster))
    ]
    # Names read better than the numbers that stand for them.
    usable = [c for c in usable if c.is_text or not any(o.is_text and _are_twins(c, o) for o in usable)]
    usable.sort(key=lambda column: (not column.is_text, -len(column.levels)))
    usable.sort(key=lambda column: (0, _rank(column, unit)) if _is_few(column, _MOST_GROUPS) else (1, 0))
    if not usable or not _is_few(usable[0], _MOST_GROUPS):
        return GroupChoice(
            [], "no column of labels splits the rows into a few large groups", names_of(usable)
        )
    tree = _tree(usable, unit)
    levels = [column for column in tree if _is_few(column, _MOST_LEAVES)]
    if len(levels) > 1:
        counts = ", ".join(str(len(column.levels)) for column in levels[:-1])
        reason = f"each lies within the one before, with {counts} and {len(levels[-1].levels)} groups"
    else:
        reason = f"it sorts the rows into {len(levels[0].levels)} groups"
    others = [column.name for column in usable if column not in levels]
    return GroupChoice(levels, reason, others, names_of(tree) if tree != levels else [])


def find_item(
    columns: Sequence[ColumnProfile], unit: list[ColumnProfile], price: ColumnProfile
) -> list[ColumnProfile]:
    """The columns that say what is sold, whatever the outlet. There are none if it is one thing."""
    keys = [column for column in unit if column.varies]
    sold = [
        key for key in keys if key.is_called(named.PRODUCT) or not key.is_called(named.PLACE | named.BUYER)
    ]
    if len(keys) == 1:
        # One key may stand for both an outlet and a product.
        parts = [find_named(columns, words) for words in (named.OUTLET, named.PRODUCT)]
        if (found := [part for part in parts if part]) == parts and values_for_each(found, keys[0]) == 1:
            return found[1:] if is_fixed_within(found[1], keys) else sold
    elif sold == keys and (product := find_product(keys, price)):
        return [product]
    return sold


def find_item_tree(
    columns: Sequence[ColumnProfile], item: list[ColumnProfile], labels: dict[str, str]
) -> GroupChoice:
    """The items, under the categories that hold several of them."""
    items = distinct_rows(item)
    usable = [
        column
        for column in columns
        if (column.is_text or _is_code_of_groups(column, []))
        and column not in item
        and column.name not in labels.values()
        and not _is_attribute(column)
        and 1 < len(column.levels) < items
        and is_fixed_within(column, item)
    ]
    usable = [c for c in usable if c.is_text or not any(o.is_text and _are_twins(c, o) for o in usable)]
    usable.sort(key=lambda c: (len(c.levels) * _ITEMS_IN_A_BRANCH > items, _rank(c, item), len(c.levels)))
    tree = _tree(usable, item) if usable else []
    branches = tree[:1] + [level for level in tree[1:] if len(level.levels) * _ITEMS_IN_A_BRANCH <= items]
    reason = "prices are set item by item, so each gets an effect"
    if branches:
        reason += f", which borrows from the others in its {branches[-1].name}"
    return GroupChoice([*branches, *item], reason, [c.name for c in usable if c not in branches])


def find_labels(codes: Sequence[ColumnProfile], columns: Sequence[ColumnProfile]) -> dict[str, str]:
    """For each column of codes, a description that goes with it."""
    labels: dict[str, str] = {}
    for code in codes:
        for column in columns:
            if (
                column.is_text
                and column.name not in labels.values()
                and not code.is_called(named.DESCRIPTION)
                and (column.is_called(named.DESCRIPTION) or (code.is_number and not _is_grouping(column)))
                and not column.is_called(named.CODE | named.ATTRIBUTE)
                and values_for_each([code], column) <= _NEARLY_NAMED
                and values_for_each([column], code) <= _NEARLY_NESTED
            ):
                labels.setdefault(code.name, column.name)
    return labels


def is_fixed_within(column: ColumnProfile, unit: list[ColumnProfile]) -> bool:
    """Nearly always. A column that is mostly missing is fixed only for lack of values."""
    is_present = share(column.values.is_null()) < 0.5
    return bool(unit) and is_present and values_for_each(unit, column) <= _NEARLY_FIXED


def _is_code_of_groups(column: ColumnProfile, unit: list[ColumnProfile]) -> bool:
    return column.is_label and (_is_grouping(column) or (column in unit and column.is_called(named.PRODUCT)))


def _are_twins(one: ColumnProfile, other: ColumnProfile) -> bool:
    return len(one.levels) == len(other.levels) and values_for_each([one], other) == 1


def _is_few(column: ColumnProfile, most: int) -> bool:
    return len(column.levels) <= min(most, len(column.values) / _LEAST_ROWS_PER_GROUP)


def _is_grouping(column: ColumnProfile) -> bool:
    return column.is_called(named.CATEGORY | named.KIND)


def _is_attribute(column: ColumnProfile) -> bool:
    measures = column.is_text and share(column.levels.cast(pl.String).str.contains(_MEASUREMENT)) > 0.5
    return measures or column.is_called(named.ATTRIBUTE)


def _rank(column: ColumnProfile, unit: list[ColumnProfile]) -> int:
    """Categories of what is sold come first, then its brands and the products, then places, then sizes."""
    if _is_attribute(column):
        return 6
    if column.is_called(named.PLACE | named.BUYER):
        return 5 if [column] == unit else 3
    if _is_grouping(column):
        return 0 if column.is_called(named.CATEGORY) else 1
    return 2 if column.is_called(named.PRODUCT) else 4


def _tree(ranked: list[ColumnProfile], unit: list[ColumnProfile]) -> list[ColumnProfile]:
    """The best column, with the others that it lies within or that lie within it."""
    tree, rows = ranked[:1], len(ranked[0].values)
    if _is_attribute(tree[0]):
        return tree
    # Among few units, any two columns are likely to nest by chance, so only those of a kind are tried.
    kin = [
        c for c in ranked[1:] if c not in unit and (_is_grouping(c) or _rank(c, unit) == _rank(tree[0], unit))
    ]
    # A product is a group only where several outlets sell it, and then only for want of a finer category.
    leaves = [column for column in ranked[1:] if column in unit and len(unit) > 1]
    units = key_of(unit, rows).n_unique() if unit else rows
    for column in (*kin, *leaves):
        grown = sorted([*tree, column], key=lambda each: len(each.levels))
        if column in leaves and len(tree) > 1:
            break
        if len(column.levels) < units and all(_nests(*pair) for pair in pairwise(grown)):
            tree = grown
    return tree


def _nests(parent: ColumnProfile, child: ColumnProfile) -> bool:
    is_finer = len(child.levels) > len(parent.levels)
    return is_finer and values_for_each([child], parent) <= _NEARLY_NESTED


def find_controls(
    columns: Sequence[ColumnProfile], absorbing: list[ColumnProfile], is_demand: bool
) -> RoleEvidence:
    """The effects of the `absorbing` unit already hold whatever is fixed within it."""
    candidates = [
        column
        for column in columns
        if column.varies
        and (column.is_number or (column.is_text and len(column.levels) <= _MOST_LEVELS))
        and not (column.is_label and len(column.levels) == len(column.values))
        and not (absorbing and values_for_each(absorbing, column) <= 1)
    ]
    # A control with blanks would cost their rows.
    controls = [
        column
        for column in candidates
        if is_demand and moves_demand(column) and not column.values.has_nulls()
    ]
    if controls:
        kinds = (
            kind for kind, words in _DEMAND_SHIFTERS.items() if any(c.is_called(words) for c in controls)
        )
        reason = f"prices may move with {' and '.join(kinds)}, and sales do"
    else:
        reason = "the file cannot tell a confounder from a consequence" if candidates else "no column is left"
    return RoleEvidence(names_of(controls), reason, names_of([c for c in candidates if c not in controls]))


def moves_demand(column: ColumnProfile) -> bool:
    """A promotion, a holiday or the weather moves sales by itself, so it belongs in any demand model."""
    return column.is_called(named.PROMOTION | named.OCCASION) and not column.is_called(named.MONEY)
