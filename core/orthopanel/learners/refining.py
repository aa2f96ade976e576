"""An estimator on top of the linear first stage: it learns what the linear equations left.

Trees and networks approximate straight lines and unit effects poorly, and their errors in the two
equations go together, which biases the effect. This way they need learn only the curvature.
"""

import numpy as np

from orthopanel.arrays import Floats
from orthopanel.learners.direct import Means
from orthopanel.learners.scikit import Learnt, Task, learn


def refine(tasks: list[Task], means: Means, left: Floats) -> list[Learnt]:
    """What to add to each linear prediction. `left` holds the linear residuals, with the outcome's last."""
    arrays, training = means.arrays, means.training
    left = np.array([each - means.of_periods(each) for each in left])

    def fit(task: Task, response: Floats) -> Learnt:
        learnt = learn(task, arrays, task.numbers(arrays), response, training)
        # The linear stage's fixed effects hold each unit's mean curvature, which is now counted twice.
        excess = means.of_units(learnt.predictions) if means.unit_effects == "fixed" else None
        return (
            learnt
            if excess is None
            else Learnt(learnt.predictions - excess[arrays.unit], learnt.ran_to_its_limit)
        )

    treatments = [fit(task, each) for task, each in zip(tasks[:-1], left, strict=False)]
    explained = np.array([each.predictions for each in treatments])
    # The curvature biased the linear outcome equation's effect. The refined treatment residuals are free of
    # it, so as instruments they measure that bias; left in, it would put the treatment's noise in the target.
    instruments = arrays.weighted(left[:-1] - explained)[:, training]
    bias = np.linalg.lstsq(
        instruments @ left[:-1, training].T, instruments @ left[-1, training], rcond=1e-10
    )[0]
    outcome = fit(tasks[-1], left[-1] - bias @ left[:-1])
    return [*treatments, Learnt(outcome.predictions + bias @ explained, outcome.ran_to_its_limit)]
