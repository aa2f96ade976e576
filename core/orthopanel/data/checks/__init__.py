"""Checks that the columns mean what the model takes them to mean. Each gives a warning, and changes nothing.

`panel` runs them in the panel stage, and so for `check`, `run` and `init`. `unit_prices` and `totals` work on
plain arrays and tables, so that `init` and `price` can also put their own rows to them.
"""
