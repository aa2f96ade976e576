"""Which columns of the second stage can be estimated, and what the others make unknowable."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.solvers.least_squares import independent_columns

TOLERANCE = 1e-9


@dataclass(frozen=True)
class Identification:
    active: Ints
    redundant: Ints
    # One in each row. Only those that are more than a choice of coding.
    undetermined_directions: sparse.csr_array


def identify(
    gram: Floats, order: Ints, is_group: Flags, owner: Ints, suspect: Flags, rows: int
) -> Identification:
    """Keep each column in `order` that adds something to those before it.

    Dropping a column that repeats others of the same treatment (`owner`) only changes the coding. One that
    repeats another treatment's, or that is `suspect`, marks something the data cannot tell.
    """
    if len(order) < rows:
        keep = independent_columns(gram, order, TOLERANCE)
    else:
        keep = _structurally_independent(gram, order, is_group[order])
    active, redundant = np.sort(order[keep]), np.sort(order[~keep])
    directions = np.zeros((0, len(owner)))
    if len(redundant) and len(active) < rows and (suspect.any() or len(set(owner[order])) > 1):
        scale = np.sqrt(gram.diagonal())
        correlation = gram[np.ix_(active, active)] / np.outer(scale[active], scale[active])
        weights = np.linalg.solve(
            correlation, gram[np.ix_(active, redundant)] / np.outer(scale[active], scale[redundant])
        )
        weights[np.abs(weights) < 1e-6] = 0.0
        crosses = ((weights != 0) & (owner[active, None] != owner[redundant])).any(axis=0)
        harmful = np.flatnonzero(crosses | suspect[redundant])
        directions = np.zeros((len(harmful), len(owner)))
        directions[:, active] = weights[:, harmful].T / scale[active]
        directions[np.arange(len(harmful)), redundant[harmful]] = -1 / scale[redundant[harmful]]
    return Identification(active, redundant, sparse.csr_array(directions))


def _structurally_independent(gram: Floats, order: Ints, is_group: Flags) -> Flags:
    """With more columns than rows, rank says nothing. Drop what repeats the groups or one other column."""
    keep = np.ones(len(order), dtype=bool)
    keep[is_group] = independent_columns(gram, order[is_group], TOLERANCE)
    groups, others = order[is_group & keep], order[~is_group]
    across = gram[np.ix_(groups, others)]
    left = gram[np.ix_(others, others)] - across.T @ np.linalg.solve(gram[np.ix_(groups, groups)], across)
    varies = left.diagonal() > TOLERANCE * gram.diagonal()[others]
    scale = np.sqrt(np.where(varies, left.diagonal(), np.inf))
    repeats = np.triu(np.abs(left) > (1 - TOLERANCE) * np.outer(scale, scale), 1).any(axis=0)
    keep[~is_group] = varies & ~repeats
    return keep
