"""Numerical solvers: arrays in, arrays out."""

from orthopanel.solvers.clime_matrix import clime

__all__ = ["clime"]
