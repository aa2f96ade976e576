"""Uses a finished run on new rows."""
