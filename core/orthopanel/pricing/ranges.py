"""The prices that the fit has seen for each row's group."""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.config.log_scales import log_base
from orthopanel.results import Results

_MOSTLY = 0.5
_ROUNDING = 1e-9


def seen_prices(results: Results, treatment: str, levels: Ints) -> tuple[Floats, Floats] | None:
    """A row in several groupings gets what all of its groups have seen. None for a run of format 1."""
    effects = results.effects.filter(treatment=treatment)
    if "treatment_low" not in effects.columns:
        return None
    base = log_base(results.config, treatment) or np.e
    low, high = (base ** effects[f"treatment_{end}"].to_numpy()[levels] for end in ("low", "high"))
    return np.fmax.reduce(low), np.fmin.reduce(high)


def is_outside(prices: Floats, seen: tuple[Floats, Floats] | None) -> np.ndarray:
    if seen is None:
        return np.zeros(len(prices), dtype=bool)
    return (prices < seen[0] * (1 - _ROUNDING)) | (prices > seen[1] * (1 + _ROUNDING))


def scale_warnings(prices: Floats, seen: tuple[Floats, Floats] | None) -> list[Notice]:
    if (share := is_outside(prices, seen).mean()) <= _MOSTLY:
        return []
    message = (
        f"{share:.0%} of today's prices are outside the range that the fit has seen. Are they in the run's "
        "units? If the run took price per ounce, say, or prices have since risen, set stay_in_range: false."
    )
    return [Notice("prices_out_of_range", message)]
