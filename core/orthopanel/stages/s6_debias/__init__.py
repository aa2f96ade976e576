"""Stage 6: one Newton step on the moment, which removes the Lasso's shrinkage.

    β̂ + Ω̂ · (mean score at β̂),     Ω̂ ≈ the inverse of the moment's Jacobian Q̂

The paper's debiased orthogonal Lasso, with Ω̂ from CLIME.
"""

from orthopanel.stages.s6_debias.debiasing import Debiased, debias

__all__ = ["Debiased", "debias"]
