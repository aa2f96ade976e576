"""Expressions, roles, keys, lags and groupings."""
