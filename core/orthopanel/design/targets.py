"""What the first stage residualises besides the outcome.

Usually that is each base treatment P, and V = K · (P − p̂). The group Lasso keeps K out of the
controls, so every column of D = (P · K, K) is residualised on its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.data.columns.summaries import Spread
from orthopanel.design.modifiers import Modifiers

# In place of a treatment's position, for a column of K on its own.
MAIN_EFFECT = -1


@dataclass(frozen=True)
class Target:
    name: str
    centre: float
    # The base treatment's position, or MAIN_EFFECT; and the column of K that multiplies it.
    treatment: int
    modifier: int = 0

    @property
    def is_base(self) -> bool:
        """Whether this is a treatment P itself."""
        return self.modifier == 0


def base_targets(treatments: list[str], spreads: Mapping[str, Spread]) -> list[Target]:
    """Each treatment P, measured from its mean."""
    return [Target(name, spreads[name].mean, position) for position, name in enumerate(treatments)]


def expanded_targets(base: list[Target], modifiers: Modifiers) -> list[Target]:
    """P, then P · K_j, then K_j, for each coded column j of K but the constant."""
    columns = np.flatnonzero(modifiers.coded)[1:].tolist()
    products = [
        Target(f"{t.name} × {modifiers.terms[j]}", 0.0, t.treatment, j) for t in base for j in columns
    ]
    main_effects = [Target(f"(main effect) {modifiers.terms[j]}", 0.0, MAIN_EFFECT, j) for j in columns]
    return [*base, *products, *main_effects]


def target_values(
    targets: list[Target], modifiers: Modifiers, numbers: Mapping[str, Floats], codes: Mapping[str, Ints]
) -> dict[str, Floats]:
    """The columns of the targets that are not in the data. Base treatments come first in `targets`."""
    values = {}
    for target in targets:
        if target.is_base:
            continue
        place = target.modifier - modifiers.first_continuous
        if place >= 0:
            column = numbers[modifiers.continuous[place]] - modifiers.centres[place]
        else:
            name = [name for name, start in modifiers.starts.items() if start <= target.modifier][-1]
            column = (codes[name] == target.modifier - modifiers.starts[name]).astype(float)
        if target.treatment != MAIN_EFFECT:
            base = targets[target.treatment]
            column = column * (numbers[base.name] - base.centre)
        values[target.name] = column
    return values
