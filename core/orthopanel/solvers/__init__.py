"""Numerical solvers: arrays in, arrays out."""

from orthopanel.solvers._clime.columns import clime

__all__ = ["clime"]
