"""How large a ratio of variances can be by chance."""

import math


def variance_ratio_limit(dof: float) -> float:
    """Return the level above which a variance ratio with `dof` degrees of freedom counts as large.

    It is 1.2 + 4 √(2 / dof): four standard deviations of χ² / dof, beyond an excess of a fifth that is too
    small to matter.
    """
    return 1.2 + 4 * math.sqrt(2 / dof)
