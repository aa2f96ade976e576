"""From files to a clean panel: reading, the calendar, lags and derived columns."""
