"""The settings of a run: their models, limits and YAML form."""
