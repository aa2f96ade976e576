"""Writes a simulated retailer's sales at the paper's size: 1,163 items × 16 stores × 208 weeks.

    python benchmarks/retail_panel.py FILE

About a fifth of the prices are promotions, and stores make half of their regular changes alone.
"""

import sys

import numpy as np

from orthopanel.simulation.retailer import Retailer

if __name__ == "__main__":
    retailer = Retailer(items=1163, categories=40, stores=16, weeks=208, local_changes=0.5)
    retailer.draw(np.random.default_rng(0)).sales.write_parquet(sys.argv[1], row_group_size=250_000)
