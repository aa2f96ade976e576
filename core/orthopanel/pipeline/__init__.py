"""Stage order and keys, the run folder, and executors."""
