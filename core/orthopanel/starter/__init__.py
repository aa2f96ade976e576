"""`orthopanel init`: propose a config for the user's files, or copy out the example.

`drafting` is the entry point. It joins the `tables`, chooses the `roles` of the columns, completes the model
in `modelling`, and writes the `proposal` as commented YAML.
"""
