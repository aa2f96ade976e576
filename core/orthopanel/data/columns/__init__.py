"""From a source's columns to the model's.

`plan` matches the config to the source, as a `recipe` of steps and the `roles` of their results. `keys`
numbers units and periods, `cleaning` builds lags and drops unusable rows, and `summaries` describes the rows
that are left.
"""
