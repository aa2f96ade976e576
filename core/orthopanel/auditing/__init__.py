"""Tests a model on the user's own panel: a placebo in time, other settings, and a backtest."""
