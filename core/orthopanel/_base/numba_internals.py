"""Lets a run go on without its compile cache when Numba changes the private classes that it extends.

Numba's public cache is no substitute: it misses an edit to a kernel that another file's kernel calls.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numba


@contextmanager
def surviving_changes() -> Iterator[None]:
    """A moved module, a renamed member or a new signature ends the block, with a warning."""
    try:
        yield
    except (ImportError, AttributeError, TypeError):
        _warn_once()


def replace_attribute(owner: object, name: str, value: object) -> None:
    """Fails if the attribute has been renamed, where setting it would just do nothing."""
    getattr(owner, name)
    setattr(owner, name, value)


@cache
def _warn_once() -> None:
    message = (
        f"orthopanel cannot cache compiled code with Numba {numba.__version__}, so every run compiles it "
        "again. The results are the same. To save that time, upgrade orthopanel or install an older Numba."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=1)
