"""Induced current: effective charge convolved with the field response."""
