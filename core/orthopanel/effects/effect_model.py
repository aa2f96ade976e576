"""The fitted effect function K′β, as much of it as is needed to give any row its effect and interval."""

from dataclasses import dataclass

from orthopanel._base.arrays import Flags, Floats
from orthopanel.design.modifiers import Modifiers


@dataclass(frozen=True)
class EffectModel:
    """Arrays have one row for each treatment and one column for each column of K."""

    treatments: list[str]
    modifiers: Modifiers
    hierarchy: list[str]
    beta: Floats
    # Before the correction for few clusters, which depends on the row.
    covariances: Floats
    # The `Adjustment` of the overall effect, of each level's effect, and of each modifier's slope.
    freedom: Floats
    retained: Floats
    known: Flags
    # The weight of each level's rows that have an effect.
    level_weights: Floats
    level: float
    small_sample: bool
