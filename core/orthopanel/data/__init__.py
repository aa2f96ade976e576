"""From the user's files to typed columns."""
