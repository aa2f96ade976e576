"""Stage 7: errors, intervals and simultaneous bands for everything that is reported.

    a′β̂ ± c · √(a′Σ̂a),     Σ̂ = Ω̂ Γ̂ Ω̂′,     c a quantile of max_j |Z_j|, Z ~ N(0, the estimates' correlation)

The paper's Gaussian multiplier bootstrap. Γ̂ is the covariance of the moment's mean score.
"""

from orthopanel.stages.s7_bands.reporting import Bands, make_bands

__all__ = ["Bands", "make_bands"]
