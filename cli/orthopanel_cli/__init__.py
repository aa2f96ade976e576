"""The orthopanel command: arguments, tables and progress. No statistics."""
