"""What every learner of the first stage is given, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.config.learners import Estimator
from orthopanel.config.models import SCIKIT_LEARNERS, Config
from orthopanel.design.dictionary import Dictionary, TimeEffects
from orthopanel.design.reader import Arrays
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan


@dataclass(frozen=True)
class FirstStageInputs:
    """What a learner needs to fit one set of equations.

    The targets are those of `dictionary.design.equations`, and the weights are those of the rows that the
    dictionary reads.
    """

    panel: Panel
    folds: FoldPlan
    dictionary: Dictionary
    config: Config
    workspace: Workspace
    # Estimators that were passed from Python, by role.
    estimators: Mapping[str, Estimator] | None
    # All rows, for the learners that cannot work from sums.
    whole: Arrays | None
    # For later targets: how many periods later, and which of the panel's rows `whole` holds.
    horizon: int = 0
    reach: Ints | None = None

    @property
    def uses_estimators(self) -> bool:
        """Whether a scikit-learn estimator is fitted."""
        return bool(self.estimators) or self.config.first_stage.learner in SCIKIT_LEARNERS

    @property
    def is_linear(self) -> bool:
        """Whether linear equations are fitted, alone or before an estimator."""
        return not self.uses_estimators or self.config.first_stage.has_linear_part(bool(self.estimators))


class FitRecord(NamedTuple):
    """How a fit went. A scikit-learn learner on its own reports only whether it converged."""

    penalty: float | None = None
    selected: int | None = None
    gap: float | None = None
    converged: bool = True


@dataclass(frozen=True)
class FoldModel:
    """One equation fitted for one fold. Coefficients are on the layout's own columns."""

    coefficients: Floats | None = None
    unit_effects: Floats | None = None
    record: FitRecord = field(default_factory=FitRecord)
    # With sparse unit effects, in the first fold: how much the other units differ, over what noise explains.
    unit_variance_ratio: float = 0.0


# For each equation, by name, its model in each fold.
FoldModels = dict[str, list[FoldModel]]


@dataclass(frozen=True)
class FittedEquations:
    """All folds of one round. Each mapping is by equation, and empty where the learner has no such part."""

    # Folds × columns, and folds × units.
    coefficients: dict[str, Floats]
    unit_effects: dict[str, Floats]
    # For each partition, a scikit-learn learner's held-out predictions, added to those of the coefficients.
    predictions: list[Part]
    # For a later horizon, the time effects among the rows that reach it.
    time_effects: TimeEffects | None = None

    @classmethod
    def of(cls, models: FoldModels, predictions: list[Part]) -> "FittedEquations":
        """Stack the folds' coefficients and unit effects, for each equation that has them."""

        def stacked(part: str) -> dict[str, Floats]:
            parts = {name: [getattr(model, part) for model in each] for name, each in models.items()}
            return {name: np.array(each) for name, each in parts.items() if each[0] is not None}

        return cls(stacked("coefficients"), stacked("unit_effects"), predictions)
