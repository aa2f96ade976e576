"""Panels with known truth, and calibration on them."""
