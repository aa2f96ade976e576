"""Small helpers that know nothing of panels."""
