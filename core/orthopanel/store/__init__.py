"""The run folder. Nothing numerical is imported until a stage is saved or restored."""
