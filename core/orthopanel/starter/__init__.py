"""Starting points: a config proposed for a file, the teaching sample, and simulated panels."""
