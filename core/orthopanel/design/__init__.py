"""Dictionaries of regressors and their cross-products."""
