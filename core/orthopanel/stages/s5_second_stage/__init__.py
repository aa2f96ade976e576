"""Stage 5: the regression of the outcome's residual on the treatment's, times the modifiers.

    β̂ = argmin mean of w (Ỹ − V̂K′β)² / 2 + λ Σ loading_j |β_j|

The paper's orthogonal Lasso. With λ = 0 it is orthogonal least squares, and with a penalty on groups of
coefficients the orthogonal group Lasso.
"""

from orthopanel.stages.s5_second_stage.fitting import SecondStageFit, fit_second_stage

__all__ = ["SecondStageFit", "fit_second_stage"]
