"""How large a ratio of variances can be by chance."""

import math


def variance_ratio_limit(dof: float) -> float:
    """1.2 + 4 √(2 / dof): four standard deviations of χ² / dof, past a fifth too small to matter."""
    return 1.2 + 4 * math.sqrt(2 / dof)
