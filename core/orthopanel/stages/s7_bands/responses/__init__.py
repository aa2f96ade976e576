"""Each group's response at every horizon, with intervals and with bands over the horizons."""
