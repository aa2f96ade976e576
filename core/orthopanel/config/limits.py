"""Stated limits. Each is checked before the memory it guards is allocated."""

CONFIG_BYTES = 2_000_000
CONFIG_DEPTH = 20
CONFIG_NODES = 200_000
EXPRESSION_CHARACTERS = 20_000
LAG = 1_000
# The moments of all horizons form a matrix for each group, whose size grows with the square of this.
HORIZONS = 104
LAG_COLUMNS = 2_000
DRAWS = 1_000_000
FOLDS = 200
REPEATS = 100
LEVELS = 1_000_000
# Where matrices of coefficients × coefficients are written out. One grouping or tree needs none.
COEFFICIENTS = 20_000
FIRST_STAGE_COLUMNS = 5_000_000
# Columns that are solved for at once, in a dense matrix: unpenalised ones, or all under `ols`.
DENSE_COLUMNS = 20_000
# `group_slopes: auto` adds slope columns up to this many.
AUTO_SLOPE_COLUMNS = 5_000
# The same for numeric controls in one large grouping or tree, where the solver stays sparse.
AUTO_LEAF_SLOPE_COLUMNS = 150_000
# With its neighbours left out, a middle block of three would have nothing to train on.
FEWEST_BLOCKS = 4
