"""What the report says about a run, in sentences."""
