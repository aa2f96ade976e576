"""How large a ratio of variances can be by chance."""

import math


def variance_ratio_limit(freedom: float) -> float:
    """1.2 + 4 √(2 / freedom): four standard deviations of χ² / freedom, past a fifth too small to matter."""
    return 1.2 + 4 * math.sqrt(2 / freedom)
