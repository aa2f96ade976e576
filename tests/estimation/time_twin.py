"""The slow twins' second stage where time effects span groups."""

import numpy as np


def surprise_in_time_effects(treatment, controls, units, cells, weight):
    """For each time cell, the treatment's effect less what the controls that move with time predict."""
    root = np.sqrt(weight)[:, None]
    columns = np.column_stack([treatment, controls, cells]) * root
    columns -= units * root @ np.linalg.lstsq(units * root, columns, rcond=1e-10)[0]
    series, indicators = np.split(columns, [1 + controls.shape[1]], axis=1)
    scale = np.sqrt(weight @ cells)
    effects = np.linalg.lstsq(indicators / scale, series, rcond=1e-6)[0] / scale[:, None]
    explained, (rows, count) = indicators @ effects, cells.shape
    between = (explained**2).sum(axis=0) / (series**2).sum(axis=0) * rows / count
    chosen = 1 + np.flatnonzero(between[1:] > 1.2 + 4 * np.sqrt(2 / count))
    return effects[:, 0] - effects[:, chosen] @ np.linalg.lstsq(explained[:, chosen], explained[:, 0])[0]
