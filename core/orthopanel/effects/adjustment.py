"""How many clusters really stand behind each estimate, and how much of its variance a sandwich sees."""

from dataclasses import astuple, dataclass

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints

# Below either, the clusters say next to nothing about the variance, and no standard error is reported.
_LEAST_DOF = 1.0
_LEAST_RETAINED = 0.25


@dataclass(frozen=True)
class Adjustment:
    """The small-sample corrections of some estimates. Each array has an entry for each estimate."""

    # Student's degrees of freedom.
    dof: Floats
    # Fitting shrinks the clusters' scores. This share of the variance survives it.
    retained: Floats
    # The factor for dependence over time. In an event study, it is that for the variance lost in fitting.
    dependence: Floats

    def __getitem__(self, rows: Ints | Flags | slice) -> "Adjustment":
        return Adjustment(self.dof[rows], self.retained[rows], self.dependence[rows])

    @property
    def suffices(self) -> Flags:
        """Which estimates get a standard error."""
        return (self.dof >= _LEAST_DOF) & (self.retained >= _LEAST_RETAINED)

    def applied(self, small_sample: bool) -> tuple[Floats, Floats]:
        """Return each estimate's degrees of freedom, and the factor that multiplies its variance.

        Without `small_sample` they are infinity and one.

        Dividing by the retained share once is unbiased only if all errors have one variance. The clusters
        that weigh most tend to be the noisiest, so it is done twice, as the cluster jackknife does.
        """
        if not small_sample:
            return np.full(self.dof.shape, np.inf), np.ones(self.dof.shape)
        return np.maximum(self.dof, _LEAST_DOF), self.dependence / np.maximum(
            self.retained, _LEAST_RETAINED
        ) ** 2

    def weakest(self, other: "Adjustment") -> "Adjustment":
        """Return the more cautious of two adjustments, entry by entry, for a sum of two estimates."""
        dof, retained = np.minimum(self.dof, other.dof), np.minimum(self.retained, other.retained)
        return Adjustment(dof, retained, np.maximum(self.dependence, other.dependence))


def join(adjustments: list[Adjustment]) -> Adjustment:
    """Concatenate the adjustments of several sets of estimates."""
    return Adjustment(*np.hstack([astuple(each) for each in adjustments]))
