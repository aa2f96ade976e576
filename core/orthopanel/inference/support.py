"""How many clusters really stand behind each estimate, and how much of its variance a sandwich sees."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel.arrays import Flags, Floats, Ints

# Below either, no error is reported.
_LEAST_FREEDOM = 1.0
_LEAST_RETAINED = 0.25
_SELF_NORMALISING_FREEDOM = 7


@dataclass(frozen=True)
class Support:
    # Student's degrees of freedom.
    freedom: Floats
    # Fitting shrinks the clusters' scores. This share of the variance survives it.
    retained: Floats

    def __getitem__(self, rows: Ints | Flags | slice) -> "Support":
        return Support(self.freedom[rows], self.retained[rows])

    @property
    def suffices(self) -> Flags:
        return (self.freedom >= _LEAST_FREEDOM) & (self.retained >= _LEAST_RETAINED)

    def unfitted(self, rows: Flags, clusters: int) -> "Support":
        """For estimates whose coefficients were held at zero in the residuals: nothing shrank their scores,
        and a sum divided by its own terms' norm has tails no heavier than the normal's."""
        rows = rows & (self.freedom >= _SELF_NORMALISING_FREEDOM)
        return Support(np.where(rows, clusters - 1.0, self.freedom), np.where(rows, 1.0, self.retained))

    def applied(self, small_sample: bool) -> tuple[Floats, Floats]:
        """The degrees of freedom, and the factor on the variance.

        Dividing by the retained share once is unbiased only if all errors have one variance. The clusters
        that weigh most tend to be the noisiest, so it is done twice, as the cluster jackknife does.
        """
        if not small_sample:
            return np.full(self.freedom.shape, np.inf), np.ones(self.freedom.shape)
        return np.maximum(self.freedom, _LEAST_FREEDOM), np.maximum(self.retained, _LEAST_RETAINED) ** -2


def measure_support(
    clusters: Floats, functionals: sparse.csr_array, influence: Floats, groupings: list[Ints]
) -> Support:
    """From each estimate's effective number of clusters G, and `influence` = functionals · Ω̂.

    A lone parameter takes the share 1 / G of its scores. An estimate that averages groups loses what each
    group's own parameter takes, in proportion to its squared correlation with that group's effect. This
    is what keeps the overall error honest when groups lie inside single clusters. `groupings` lists, for
    each set of disjoint groups, the rows that are their effects.
    """
    own_loss = np.divide(1.0, clusters, out=np.ones(len(clusters)), where=clusters > 0)
    variance = (functionals * influence).sum(axis=1)
    precision = np.divide(1.0, variance, out=np.zeros(len(variance)), where=variance > 0)
    loss = own_loss
    for rows in groupings:
        squared_correlation = (functionals[rows] @ influence.T) ** 2 * precision[rows, None] * precision
        loss = np.maximum(
            loss, own_loss[rows] @ squared_correlation / np.maximum(squared_correlation.sum(axis=0), 1.0)
        )
    retained = np.maximum(1 - loss, 0.0)
    return Support(clusters * retained, retained)


def join(supports: list[Support]) -> Support:
    return Support(
        np.concatenate([each.freedom for each in supports]),
        np.concatenate([each.retained for each in supports]),
    )
