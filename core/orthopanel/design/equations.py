"""The first stage's dictionary, and the columns of it that each equation may use."""

from dataclasses import dataclass

import numpy as np

from orthopanel.arrays import Floats, Ints
from orthopanel.design.layout import Layout
from orthopanel.notices import Notice


@dataclass(frozen=True)
class Equation:
    """The regression of one column of the layout on others."""

    name: str
    target: int
    centre: float
    free: Ints
    penalised: Ints

    @property
    def width(self) -> int:
        return len(self.free) + len(self.penalised)

    def prediction(self, index: Floats, is_probability: bool) -> Floats:
        return 0.5 + 0.5 * np.tanh(0.5 * index) if is_probability else index + self.centre


@dataclass(frozen=True)
class FirstStageDesign:
    layout: Layout
    # For a slope column, its level's indicator; −1 for other columns.
    partner: Ints
    treatments: list[Equation]
    outcome: Equation
    # The column of each entry of the technical treatment D.
    treatment_columns: Ints
    period_columns: Ints
    slope_columns: int
    notes: list[Notice]
