"""Heterogeneous treatment effects in dynamic panels."""
