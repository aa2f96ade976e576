"""Looks in the final residuals for what the model assumes away."""
