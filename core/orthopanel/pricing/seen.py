"""The range of prices that the run has seen for each row."""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.config.log_scales import log_base
from orthopanel.results import Results

_MOSTLY = 0.5
_ROUNDING = 1e-9


def seen_prices(
    results: Results, treatment: str, levels: Ints, of_items: tuple[Floats, Floats] | None
) -> tuple[Floats, Floats] | None:
    """Each row's range of prices: its item's own, where `of_items` has it. None for a run of format 1.

    Another row gets its group's range, and in several groupings what all of its groups have seen.
    """
    effects = results.effects.filter(treatment=treatment)
    if "treatment_low" not in effects.columns:
        return None
    base = log_base(results.config, treatment) or np.e
    low, high = (base ** effects[f"treatment_{end}"].to_numpy()[levels] for end in ("low", "high"))
    low, high = np.fmax.reduce(low), np.fmin.reduce(high)
    if of_items is None:
        return low, high
    is_new = np.isnan(of_items[0])
    return np.where(is_new, low, of_items[0]), np.where(is_new, high, of_items[1])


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
