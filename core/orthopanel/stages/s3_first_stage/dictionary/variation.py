"""Finds the groups whose treatment has no variation of its own.

This looks at the data, not at residuals: a slope shared with other groups would leave such a group
residuals that are pure artefact.
"""

from dataclasses import dataclass, replace

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.cells import cells_of
from orthopanel.data.columns.groupings import Grouping
from orthopanel.design.kernels import add_grouped_products
from orthopanel.design.reader import Arrays
from orthopanel.design.windows import Windows
from orthopanel.solvers.least_squares import NEGLIGIBLE

MOST_CONTROLS = 24
# Not zero, so that a spell of rows that are not counted still has a mean.
_UNCOUNTED = 1e-30


@dataclass(frozen=True)
class VariationProbe:
    treatments: list[str]
    controls: list[str]
    # How many controls, at the end, are made from the outcome. They stay out of `relative_noise`, which
    # shapes every fold's dictionary and so must not depend on held-out outcomes.
    outcome_controls: int
    centres: dict[str, float]
    groupings: list[Grouping]
    # None without unit effects.
    windows: Windows | None

    def no_products(self) -> list[Floats]:
        """For all rows, then each grouping: levels × (1, √(unit effects per row), controls, treatments)²."""
        width = 2 + len(self.controls) + len(self.treatments)
        return [np.zeros((size, width, width)) for size in (1, *(each.size for each in self.groupings))]

    def products(self, arrays: Arrays, counted: Flags | None) -> list[tuple[Ints, Floats]]:
        """The same for the levels that these rows have, each table with those levels."""
        names = [*self.controls, *self.treatments]
        weight = None if counted is None else np.where(counted, 1.0, _UNCOUNTED)
        spells = self.windows.spells(replace(arrays, weight=weight)) if self.windows else None
        values = np.empty((2 + len(names), arrays.count))
        values[0] = 1.0
        values[1] = spells.each_row(np.sqrt(spells.parameters() / spells.lengths)) if spells else 0.0
        for out, name in zip(values[2:], names, strict=True):
            np.subtract(arrays.numbers[name], self.centres[name], out=out)
        if spells:
            spells.within(values[2:], out=values[2:])
        if counted is not None:
            values *= counted
        every = np.arange(len(values))
        tables = []
        groupings: list[Grouping | None] = [*self.groupings] or [None]
        for grouping in groupings:
            codes = arrays.codes[grouping.name] if grouping else np.zeros(arrays.count, dtype=np.int32)
            place, levels = cells_of(codes, grouping.size if grouping else 1)
            tables.append((levels, np.zeros((len(levels), len(values), len(values)))))
            add_grouped_products(tables[-1][1], place, values, every, values, every, True)
        of_all = np.zeros(1, dtype=np.int64), tables[0][1].sum(axis=0, keepdims=True)
        return [of_all, *(tables if self.groupings else [])]

    def judge(self, products: Floats, variances: Floats) -> "Variation":
        """Regresses each treatment on the controls within each level, from that level's products."""
        rows, units = products[:, 0, 0], products[:, 1, 1]
        first = 2 + len(self.controls)
        magnitude = np.einsum("gii->gi", products).copy()
        left = products - products[:, :, :1] * products[:, :1, :] / np.maximum(rows, 1)[:, None, None]
        varying = np.einsum("gii->gi", left)[:, first:].copy()
        constant = varying <= np.maximum(NEGLIGIBLE * magnitude[:, first:], 1e-20 * np.outer(rows, variances))
        unexplained = varying
        for j in range(2, first):
            pivot = left[:, j, j]
            share = np.divide(1.0, pivot, out=np.zeros(len(pivot)), where=pivot > 1e-9 * magnitude[:, j])
            left -= left[:, :, j, None] * (left[:, j, :] * share[:, None])[:, None, :]
            if j < first - self.outcome_controls:
                unexplained = np.einsum("gii->gi", left)[:, first:].copy()
        # With no more rows than controls, a close fit says nothing.
        freedom = (rows - units - len(self.controls))[:, None]
        fitted = (np.einsum("gii->gi", left)[:, first:] <= 1e-10 * varying) & (freedom > 2)
        pooled = np.maximum(unexplained.sum(axis=0) / max(np.maximum(freedom, 0).sum(), 1), 1e-300)
        share = np.where(
            freedom > 3 * (len(self.controls) + 2), unexplained / np.maximum(freedom, 1) / pooled, 1.0
        )
        return Variation(constant.T, (fitted & ~constant).T, share.T)


@dataclass(frozen=True)
class Variation:
    """Treatments × levels."""

    constant: Flags
    fitted_exactly: Flags
    # The variance that the level's own regression leaves, over that of all levels.
    relative_noise: Floats
