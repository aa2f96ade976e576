"""Numerical solvers: arrays in, arrays out."""

from orthopanel.solvers._clime.matrix import clime

__all__ = ["clime"]
