"""The covariance of the reported effects, with their labels: what `Results.covariance` returns.

With a_i the weights of effect i and Σ̂ the covariance of β̂, the correlation of two effects is that of
a_i′Σ̂a_j. Each effect's small-sample correction is its own, so the covariance is that correlation times the
two reported standard errors. Its diagonal is then `std_error`², and it stays positive semidefinite.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from scipy import linalg, sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.effects.covariance import Covariance
from orthopanel.effects.effect_model import EffectModel, JointErrors
from orthopanel.effects.functionals import OVERALL, modifier_means
from orthopanel.errors import ConfigError

if TYPE_CHECKING:
    import pandas as pd

_LABELS = ("treatment", "by", "group")


@dataclass(frozen=True, repr=False, eq=False)
class EffectCovariance:
    """A square matrix with a row and a column for each row of `effects`. It is computed when asked for.

    An entry is NaN if either effect has no standard error, or if the run did not store it.
    """

    # The rows of `Results.effects` that it covers.
    effects: pl.DataFrame
    # Their places in the whole table.
    _rows: Ints
    _model: EffectModel
    _joint: JointErrors | None
    # For each treatment, Σ w · K over the rows of each effect.
    _modifier_sums: list[sparse.csr_array]

    @property
    def labels(self) -> pl.DataFrame:
        """The `treatment`, `by` and `group` of each row."""
        return self.effects.select(_LABELS)

    @property
    def names(self) -> list[str]:
        """Such as `overall` and `store=7`, with the treatment in front if the run has several."""
        return [effect_name(row, len(self._model.treatments)) for row in self.labels.to_dicts()]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._rows), len(self._rows)

    def filter(self, *predicates: Any, **constraints: Any) -> "EffectCovariance":
        """The covariance of those effects that Polars' `filter` keeps, as in `filter(by="store")`."""
        kept = self.effects.with_row_index().filter(*predicates, **constraints)
        return replace(self, effects=kept.drop("index"), _rows=self._rows[kept["index"].to_numpy()])

    def to_numpy(self) -> Floats:
        """The matrix. It takes 8 bytes for each pair of effects, so filter very many groups first."""
        matrix = self._uncorrected()
        plain = matrix.diagonal()
        scale = self.effects["std_error"].to_numpy() / np.sqrt(np.where(plain > 0, plain, np.nan))
        matrix *= scale
        matrix *= scale[:, None]
        return matrix

    def to_polars(self) -> pl.DataFrame:
        """The labels, then a column for each of `names`. Unknown entries are null."""
        columns = zip(self.names, self.to_numpy(), strict=True)
        return self.labels.hstack([pl.Series(name, values, nan_to_null=True) for name, values in columns])

    def to_pandas(self) -> "pd.DataFrame":
        """With `names` as its index and its columns. It needs pandas."""
        import pandas as pd

        return pd.DataFrame(self.to_numpy(), index=self.names, columns=self.names)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self.to_numpy(), dtype=dtype)

    def __repr__(self) -> str:
        return f"<Covariance of {len(self._rows):,} effects: see filter, to_numpy, to_polars and to_pandas>"

    def _uncorrected(self) -> Floats:
        """a_i′Σ̂a_j, from the clusters' shares of each effect's error or else from Σ̂."""
        model, joint, rows = self._model, self._joint, self._rows
        if joint and joint.roots:
            covariance = Covariance.of_roots(joint.roots)
            return covariance.matrix(covariance.coding.coding[rows])
        if model.covariances is None:
            raise ConfigError(
                "This run does not hold how its groups' errors move together. Run its config again."
            )
        weights = sparse.block_diag([modifier_means(sums) for sums in self._modifier_sums], "csr")[rows]
        if joint and joint.covariance is not None:
            return weights @ (weights @ joint.covariance).T
        # One treatment has no other block. A run of format 1 did not store those between treatments.
        treatment = self.effects["treatment"].to_numpy()
        matrix = weights @ (weights @ linalg.block_diag(*model.covariances)).T
        return np.where(treatment[:, None] == treatment, matrix, np.nan)


def effect_name(row: dict[str, Any], treatments: int) -> str:
    """A row of the effects as a contrast names it, with its treatment in front if there are several."""
    name = OVERALL if row["by"] == OVERALL else f"{row['by']}={row['group']}"
    return name if treatments == 1 else f"{row['treatment']}: {name}"
