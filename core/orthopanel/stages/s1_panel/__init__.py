"""Stage 1: the panel (Y, P, X) of units i and periods t, as clean partitions of whole units.

    Y = P · K′β + e(X) + ξ_i + U        the outcome
    P = p(X) + ζ_i + V                  the treatment

The paper's model, with P its base treatment and D = P · K its technical treatment. X holds K, the
controls and the lags.
"""

from orthopanel.stages.s1_panel.loading import Panel, load_panel

__all__ = ["Panel", "load_panel"]
