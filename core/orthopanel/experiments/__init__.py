"""Plans a randomised price test from a config's history, and reads it from the assignment.

`sales` lays the panel out as units × periods, and `contrast` holds the estimator. `planning` and `reading`
are the entry points.
"""
