"""Where work runs: threads, Dask, and the memory they may use."""
