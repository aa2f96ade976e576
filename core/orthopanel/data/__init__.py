"""From the user's files to the model's columns.

`sources` reads files and frames, `prepare` joins and aggregates them, and `columns` makes the columns that
the config names. They use `expressions` for the config's SQL, and `calendar` to turn time values into
periods.
"""
