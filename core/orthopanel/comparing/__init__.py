"""Sets finished runs side by side: their effects, the groups that moved, and the settings that differ."""
