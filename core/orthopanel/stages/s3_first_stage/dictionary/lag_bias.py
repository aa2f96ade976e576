"""About how far lags beside unit effects move an estimate. More units do not shrink it."""

import numpy as np

from orthopanel._base.arrays import Floats
from orthopanel.data.columns.roles import ColumnRoles

# A response that lasts longer than this persistence implies is cut short by the end of its spell.
_MOST_PERSISTENT = 0.8
# In very short spells the fitted dynamics are too biased to use. Simulations then give about this constant.
_SHORT_SPELL_CONSTANT = 0.5


def lag_bias(
    products: Floats, roles: ColumnRoles, effects_per_row: float, levels_per_row: float
) -> list[float]:
    """For each treatment, a rough size. `products` are within spells, of (Y, P, their lags x).

    A unit effect takes in later shocks, so x is correlated with V and with U, each by about q = effects per
    row times its long-run response r. The bias is the product of the two:

        q² · r_V′ (mean x x′)⁻¹ r_U / σ_V²,     and at least ½ · (levels per row)² · σ_U / σ_V

    The responses are those of pooled least squares, which leaves out heterogeneity and other controls.
    """
    names, lags = [roles.outcome, *roles.treatments], [c.columns[0] for c in roles.controls if c.is_own_lag]
    count = len(names)
    if not lags:
        return [0.0] * len(roles.treatments)
    products = products[: count + len(lags), : count + len(lags)]
    now, across, past = products[:count, :count], products[count:, :count], products[count:, count:]
    of_lag = np.array([[lag.rpartition("_lag")[0] == name for name in names] for lag in lags], float)
    inverse = _inverse(past)
    shocks, dynamics = now - across.T @ inverse @ across, across.T @ inverse @ of_lag
    dynamics *= _MOST_PERSISTENT / max(np.abs(np.linalg.eigvals(dynamics)).max(), _MOST_PERSISTENT)
    responses = of_lag @ np.linalg.inv(np.eye(count) - dynamics)
    precision = _inverse(shocks[1:, 1:])
    per_v = shocks[:, 1:] @ precision
    u_square = max(shocks[0, 0] - per_v[0] @ shocks[1:, 0], 0.0)
    product = effects_per_row**2 * (responses @ per_v).T @ inverse @ responses[:, 0] * u_square
    least = _SHORT_SPELL_CONSTANT * levels_per_row**2 * np.sqrt(u_square * np.abs(precision.diagonal()))
    return np.maximum(np.abs(product), least).tolist()


def _inverse(products: Floats) -> Floats:
    """The pseudo-inverse on the correlation scale, where the columns' units decide nothing."""
    spread = np.sqrt(np.maximum(products.diagonal(), 1e-150))
    return np.linalg.pinv(products / np.outer(spread, spread), hermitian=True) / np.outer(spread, spread)
