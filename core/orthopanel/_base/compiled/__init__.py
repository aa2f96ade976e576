"""Inner loops as machine code. Numba compiles each one once, and later runs load it without Numba.

Importing Numba would take a fifth of a small run. So a kernel must not need its runtime: it takes arrays,
numbers and tuples of those, allocates no array, raises nothing, and returns at most a few numbers.
"""

from orthopanel._base.compiled.calling import kernel

__all__ = ["kernel"]
