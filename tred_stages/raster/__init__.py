"""Effective charge: pieces spread onto the response's grid, in unique blocks."""
