"""Tests a model on the user's own panel: a placebo in time, and the estimates under other settings."""
