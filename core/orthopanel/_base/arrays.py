"""Names for the array types used throughout, and records of arrays that add up."""

from operator import add
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


class Additive:
    """A dataclass of sums over rows. Two add field by field, and their lists item by item."""

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(list(map(add, a, b)) if isinstance(a, list) else a + b for a, b in pairs))
