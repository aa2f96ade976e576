"""Settings of the whole process that make a run faster. A library must not set them; a command may."""

import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def collect_garbage_rarely() -> None:
    """Importing the numerical libraries makes a million objects, and full collections would scan them all."""
    gc.set_threshold(500_000, 20, 100)


def keep_freed_memory() -> None:
    """glibc hands each freed array back to the system, and then faults in every page of the next one."""
    if sys.platform != "linux":
        return
    import ctypes

    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
