"""The matrix code that several stages share."""
