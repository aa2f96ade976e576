"""Stage 4: each row's residuals, from the models of the fold that holds it out.

    V̂ = P − p̂          Ỹ = Y − (p̂ · K′β̌ + X′δ̂ + ξ̂_i)

The paper's cross-fitted residuals. The outcome equation was fitted at the actual treatment. It predicts at
p̂, so that Ỹ keeps the effect of V̂.
"""

from orthopanel.stages.s4_residuals.computing import Residuals, compute_residuals

__all__ = ["Residuals", "compute_residuals"]
