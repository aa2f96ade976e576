"""Settles the first stage's columns before anything is fitted."""
