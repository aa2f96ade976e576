"""Stage 3: for each fold, the treatment and outcome equations fitted on its training blocks.

    min Σ w (P − X′π − ζ_i)² + penalty          min Σ w (Y − P · K′β − X′δ − ξ_i)² + penalty

The paper's first-stage treatment Lasso and outcome Lasso. The second gives a preliminary, one-stage β.
"""

from orthopanel.stages.s3_first_stage.fitting import FirstStageFit, fit_first_stage

__all__ = ["FirstStageFit", "fit_first_stage"]
