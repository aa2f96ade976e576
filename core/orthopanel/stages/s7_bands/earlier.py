"""What the last stage is given."""

from dataclasses import dataclass

from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage import FirstStageFit
from orthopanel.stages.s4_residuals import Residuals
from orthopanel.stages.s5_second_stage import SecondStageFit
from orthopanel.stages.s6_debias import Debiased


@dataclass(frozen=True)
class EarlierStages:
    panel: Panel
    folds: FoldPlan
    first_stage: FirstStageFit
    residuals: Residuals
    second_stage: SecondStageFit
    debiased: Debiased
