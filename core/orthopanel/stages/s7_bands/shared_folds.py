"""The variance a sandwich misses because folds share their estimates of fixed unit effects."""

import numpy as np

from orthopanel._base.arrays import Flags, Ints

_CELLS_AT_ONCE = 1_000_000


def shared_effects_inflation(counts: Ints, trains: Flags) -> float:
    """‖B‖²_F / Σ B²_tt, summed over units, where B = AA′ and A = I − W.

    Row t of W averages the unit's training rows in t's fold. `counts` holds rows by unit and block.
    Off its diagonal, B is constant within each pair of blocks, so it is never formed.
    """
    blocks = len(trains)
    uses = trains.astype(float)
    both_use = (uses[:, None, :] * uses[None, :, :]).reshape(-1, blocks)
    changes = np.flatnonzero(np.concatenate([[True], (counts[1:] != counts[:-1]).any(axis=1)]))
    patterns, copies = counts[changes].astype(float), np.diff(changes, append=len(counts))
    total = diagonal = 0.0
    step = max(1, _CELLS_AT_ONCE // blocks**2)
    for start in range(0, len(patterns), step):
        rows, units = patterns[start : start + step], copies[start : start + step]
        training = rows @ uses.T
        share = np.divide(1.0, training, out=np.zeros_like(training), where=training > 0)
        held_out = rows * (training > 0)
        averaged = share[:, :, None] * uses
        overlap = (rows @ both_use.T).reshape(-1, blocks, blocks) * share[:, :, None] * share[:, None, :]
        between = overlap - averaged - averaged.transpose(0, 2, 1)
        own = units @ (held_out * (1 + share) ** 2).sum(axis=1)
        pairs = np.einsum("uk,ukl,ul->u", held_out, between**2, held_out) - (held_out * share**2).sum(axis=1)
        total += own + units @ pairs
        diagonal += own
    return float(total / diagonal)
