"""What untreated rows predict for all rows: the first stage of an event study.

    Y = ξ_unit + x′γ + U  in untreated rows,     γ̂ = C⁺ · Σ w x̃ Y,     C = Σ w x̃ x̃′

x holds the time cells' indicators and the controls, and a tilde removes the unit's mean over its untreated
rows. In treated rows the moment then has V̂ = P and Ỹ = Y − ξ̂ − x′γ̂ (Borusyak, Jaravel and Spiess).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.cells import run_starts
from orthopanel.design.adoption import Adoption
from orthopanel.design.layout import Layout
from orthopanel.design.reader import Arrays
from orthopanel.design.slabs import cross_product


def products_of(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """left′ · right for two tables of units, of which a partition may have none."""
    return cross_product(left, right) if left.shape[0] else sparse.csr_array((left.shape[1], right.shape[1]))


@dataclass(frozen=True)
class EventRows:
    """A partition's untreated rows, and the treated rows that they can predict."""

    arrays: Arrays
    untreated: Flags
    # Rows × (x, then Y).
    columns: sparse.csr_array

    @classmethod
    def of(cls, arrays: Arrays, adoption: Adoption, layout: Layout) -> "EventRows":
        arrays = arrays.take(adoption.linked(arrays))
        return cls(arrays, adoption.untreated(arrays), layout.matrix(arrays.rows(layout)))

    @cached_property
    def weight(self) -> Floats:
        return self.arrays.weighted(np.ones(self.arrays.count))

    @cached_property
    def edges(self) -> Ints:
        """Each unit's first row, and then the number of rows."""
        return np.append(run_starts(self.arrays.unit), self.arrays.count)

    def by_unit(self, values: Floats) -> sparse.csr_array:
        """The matrix, units × rows, that sums `values` times a column over each unit's rows."""
        shape = len(self.edges) - 1, len(values)
        return sparse.csr_array((values, np.arange(len(values)), self.edges), shape)

    @cached_property
    def untreated_weight(self) -> Floats:
        """Σ w over each unit's untreated rows."""
        return self.by_unit(self.weight) @ self.untreated.astype(float)

    @cached_property
    def unit_means(self) -> sparse.csr_array:
        """Each unit's means over its untreated rows, as units × (x, then Y)."""
        shares = self.weight * self.untreated / self.untreated_weight.repeat(np.diff(self.edges))
        return self.by_unit(shares) @ self.columns

    def products(self, left: sparse.csr_array) -> sparse.csr_array:
        """Σ w · z (x̃, Ỹ)′ for the columns z of `left`, where Ỹ has lost only the unit's mean."""
        whole = (sparse.diags_array(self.weight) @ left).T @ self.columns
        return sparse.csr_array(whole - products_of(self.by_unit(self.weight) @ left, self.unit_means))

    def within(self, weights: Floats) -> Floats:
        """Each row's weighted sum of the columns, less its unit's mean of that over untreated rows."""
        return self.columns @ weights - (self.unit_means @ weights).repeat(np.diff(self.edges))

    def of_untreated(self) -> sparse.csr_array:
        """The columns, with the treated rows emptied."""
        return sparse.diags_array(self.untreated.astype(float)) @ self.columns


@dataclass(frozen=True)
class UntreatedFit:
    """Least squares on the untreated rows."""

    # C⁺ and γ̂.
    inverse_ties: sparse.csr_array
    coefficients: Floats

    def residuals(self, rows: EventRows) -> Floats:
        """Ỹ: each row's outcome, less what it would be without the treatment."""
        return rows.within(np.append(-self.coefficients, 1.0))
