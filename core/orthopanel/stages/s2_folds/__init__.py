"""Stage 2: which rows are held out together, and which rows train each fold.

    fold k holds out block M_k, and trains on the blocks M_l with |l − k| > 1

The paper's neighbours-left-out cross-fitting; the training blocks are its quasi-complement of M_k.
"""

from orthopanel.stages.s2_folds.planning import FoldPlan, make_folds

__all__ = ["FoldPlan", "make_folds"]
