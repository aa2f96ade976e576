"""What the first stage's fits are given, and what one round of them leaves."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from orthopanel._base.arrays import Floats
from orthopanel.config.learners import Estimator
from orthopanel.config.models import Config
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.reader import Arrays
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan


@dataclass(frozen=True)
class FirstStageInputs:
    panel: Panel
    folds: FoldPlan
    dictionary: Dictionary
    config: Config
    workspace: Workspace
    # Estimators that were passed from Python, by role.
    estimators: Mapping[str, Estimator] | None
    # All rows, for the learners that cannot work from sums.
    whole: Arrays | None


@dataclass(frozen=True)
class FittedRound:
    """Each mapping is by the equation's name, and is empty where the learner has no such thing."""

    # Folds × columns, and folds × units.
    coefficients: dict[str, Floats] = field(default_factory=dict)
    unit_effects: dict[str, Floats] = field(default_factory=dict)
    # For each partition, a scikit-learn learner's held-out predictions, added to those of the coefficients.
    predictions: list[Part] = field(default_factory=list)
    # For each horizon from one: (the later treatment's, the later outcome's) × folds × columns.
    leads: list[Floats] = field(default_factory=list)
