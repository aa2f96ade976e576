"""CLIME, by a parametric simplex. `orthopanel.solvers.clime` is its public face."""
