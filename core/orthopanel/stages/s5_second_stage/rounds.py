"""What the second stage finds in one round of cross-fitting."""

from dataclasses import dataclass

from scipy import sparse

from orthopanel._base.arrays import Floats
from orthopanel.design.leads import LeafResponses
from orthopanel.design.moment import MomentMeans
from orthopanel.stages.s5_second_stage.identification import Identification
from orthopanel.stages.s5_second_stage.instrumented import Instrumented


@dataclass(frozen=True)
class SecondStageRound:
    """Estimates have an entry for every column of V; Q̂ and mean ψ(0) only for the active ones."""

    identification: Identification
    # Q̂ is dense, or for many leaves sparse. Those also have each leaf's (Σ w · ZV′)⁻¹.
    dense_jacobian: Floats | None
    sparse_jacobian: sparse.csr_array | None
    leaf_inverses: Floats | None
    score_at_zero: Floats
    rows: int
    weight: float
    # The treatments' least (Σ w·v²)² / Σ (w·v²)²: the number of equal rows that would make Q̂ as precise.
    effective_rows: float
    lasso: Floats
    ols: Floats | None
    selected: int
    penalty: float
    gap: float
    instrumented: Instrumented | None = None
    responses: LeafResponses | None = None

    @property
    def means(self) -> MomentMeans:
        """With Q̂ written out."""
        jacobian = self.dense_jacobian if self.sparse_jacobian is None else self.sparse_jacobian.toarray()
        assert jacobian is not None
        return MomentMeans(jacobian, self.score_at_zero)
