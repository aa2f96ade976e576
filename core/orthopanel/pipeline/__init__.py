"""The table of stages, and the two ways to run it: in memory, and into a folder."""
