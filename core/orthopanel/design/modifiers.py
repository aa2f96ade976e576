"""K(X): the constant, groups and continuous columns that the effect is linear in."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.notices import name_some
from orthopanel.data.columns.groupings import Grouping
from orthopanel.design.layout import Factor, Layout, LayoutBuilder, Variable
from orthopanel.design.reader import Arrays
from orthopanel.errors import ConfigError, did_you_mean

BASELINE = "(baseline)"


@dataclass(frozen=True)
class Modifiers:
    """The columns of K, in order: the constant, every level of each grouping, and the continuous columns.

    A left-out level keeps its place, with no coefficient.
    """

    groupings: list[Grouping]
    left_out: list[Flags]
    continuous: list[str]
    centres: Floats

    @cached_property
    def pairs(self) -> list[tuple[Variable, Factor]]:
        """K as (variable, factor) pairs: 1, each grouping's indicators, each column less its centre."""
        groups = [(Variable(), Factor((each.name,), (each.size,))) for each in self.groupings]
        numbers = [
            Variable((name,), (centre,))
            for name, centre in zip(self.continuous, self.centres.tolist(), strict=True)
        ]
        return [(Variable(), Factor()), *groups, *((variable, Factor()) for variable in numbers)]

    @cached_property
    def layout(self) -> Layout:
        """The layout whose columns are K."""
        builder = LayoutBuilder()
        for variable, factor in self.pairs:
            builder.term(variable, factor)
        return builder.build()

    @property
    def size(self) -> int:
        """The number of columns of K, the left-out levels included."""
        return self.first_continuous + len(self.continuous)

    @property
    def first_continuous(self) -> int:
        """1 + the number of levels: where the continuous columns start."""
        return 1 + sum(grouping.size for grouping in self.groupings)

    @cached_property
    def starts(self) -> dict[str, int]:
        """The first column of each grouping."""
        starts = 1 + np.cumsum([0, *(grouping.size for grouping in self.groupings)])
        return {grouping.name: int(start) for grouping, start in zip(self.groupings, starts, strict=False)}

    @cached_property
    def coded(self) -> Flags:
        """The columns that have a coefficient."""
        return np.concatenate(
            [[True], *(~flags for flags in self.left_out), np.ones(len(self.continuous), bool)]
        )

    @cached_property
    def terms(self) -> list[str]:
        """Each column's name in the tables."""
        levels = (term_of(grouping.name, label) for grouping in self.groupings for label in grouping.labels)
        return [BASELINE, *levels, *self.continuous]

    def live_rows(self, arrays: Arrays, dead: Flags) -> Flags | None:
        """Flag the rows that are in none of the `dead` levels, or return None if no level is dead.

        `dead` has a flag for each column of K.
        """
        if not dead.any():
            return None
        return ~np.any([dead[start + arrays.codes[name]] for name, start in self.starts.items()], axis=0)

    @cached_property
    def priority(self) -> Ints:
        """The columns of K, in the order in which they are kept when some are redundant.

        Coarse groupings come first, a grouping's largest level comes last in it, and continuous columns come
        after all groups.
        """
        order: list[Ints] = [np.zeros(1, dtype=np.int64)]
        for grouping in sorted(self.groupings, key=lambda each: each.size):
            order.append(self.starts[grouping.name] + _by_size(grouping, np.zeros(grouping.size, bool)))
        return np.concatenate([*order, np.arange(self.first_continuous, self.size)])


def term_of(column: str, level: str) -> str:
    """A level's name among the coefficients."""
    return f"{column}={level}"


def choose_left_out(grouping: Grouping, named: list[str], unusable: Flags) -> Flags:
    """Flag the reference level under each parent: the one `named` by the user, or else the largest.

    A level that is `unusable`, because it has no effect, is chosen by default only if all its siblings are
    too.
    """
    chosen = {int(grouping.parents[level]): int(level) for level in _by_size(grouping, unusable)}
    overridden: dict[int, str] = {}
    for name in named:
        levels = [
            level
            for level in range(grouping.size)
            if name in (grouping.labels[level], grouping.values[level])
        ]
        if not levels:
            hint = did_you_mean(name, grouping.labels) or f" Its levels: {name_some(grouping.labels, 8)}."
            raise ConfigError(f"model.reference.{grouping.name}: no usable row has the level '{name}'.{hint}")
        for level in levels:
            parent = int(grouping.parents[level])
            if overridden.setdefault(parent, name) != name:
                raise ConfigError(
                    f"model.reference.{grouping.name}: '{overridden[parent]}' and '{name}' are siblings, "
                    "and only one of them can be left out."
                )
            chosen[parent] = level
    left_out = np.zeros(grouping.size, dtype=bool)
    left_out[list(chosen.values())] = True
    return left_out


def left_out_labels(modifiers: Modifiers) -> Mapping[str, list[str]]:
    """For each grouping, the levels that have no coefficient."""
    return {
        grouping.name: [grouping.labels[level] for level in np.flatnonzero(flags)]
        for grouping, flags in zip(modifiers.groupings, modifiers.left_out, strict=True)
    }


def _by_size(grouping: Grouping, unusable: Flags) -> Ints:
    """Levels from the least to the most suitable to leave out."""
    # Rounded, so that the order of summation cannot decide a tie.
    spread = np.round(grouping.spread / (grouping.spread.max() or 1.0), 9)
    return np.lexsort((-np.arange(grouping.size), spread, grouping.rows, ~unusable))
