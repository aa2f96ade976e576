"""Imported by the server that victims are forked from, to start Numba once for them all.

That start takes most of a small run's time. It opens no thread, so forking after it is safe.
"""

import gc

import numpy as np

from orthopanel.design.products import grouped_products

grouped_products(np.ones((1, 1)), None, np.zeros(1, dtype=np.int64), 1)
# A collection in a victim would otherwise touch, and so copy, every page of the server's objects.
gc.freeze()
