"""An estimator on top of the linear first stage: it learns what the linear equations left.

Trees and networks approximate straight lines and unit effects poorly, and their errors in the two
equations go together, which biases the effect. This way they need learn only the curvature.
"""

from dataclasses import replace

import numpy as np

from orthopanel._base.arrays import Floats
from orthopanel.stages.s3_first_stage.learners.direct import Means
from orthopanel.stages.s3_first_stage.learners.scikit import Learnt, Task, learn


def refine(treatments: list[Task], outcome: Task, means: Means, left: dict[str, Floats]) -> dict[str, Learnt]:
    """What to add to each equation's linear prediction, given what that prediction `left`."""
    arrays, training = means.arrays, means.training
    left = {name: each - means.of_periods(each) for name, each in left.items()}

    def fit(task: Task, response: Floats) -> Learnt:
        learnt = learn(task, arrays, task.numbers(arrays), response, training)
        # The linear stage's unit effects hold each unit's mean curvature, which is now counted twice.
        excess = None if means.unit_effects == "sparse" else means.of_rows(learnt.predictions)
        return learnt if excess is None else replace(learnt, predictions=learnt.predictions - excess)

    learnt = {task.target: fit(task, left[task.target]) for task in treatments}
    explained = np.array([each.predictions for each in learnt.values()])
    of_treatments, of_outcome = np.array([left[name] for name in learnt]), left[outcome.target]
    # The curvature biased the linear outcome equation's effect. The refined treatment residuals are free of
    # it, so as instruments they measure that bias; left in, it would put the treatment's noise in the target.
    instruments = arrays.weighted(of_treatments - explained)[:, training]
    jacobian = instruments @ of_treatments[:, training].T
    bias = np.linalg.lstsq(jacobian, instruments @ of_outcome[training], rcond=1e-10)[0]
    rest = fit(outcome, of_outcome - bias @ of_treatments)
    return learnt | {outcome.target: replace(rest, predictions=rest.predictions + bias @ explained)}
