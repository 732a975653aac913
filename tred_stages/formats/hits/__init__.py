"""Hits that a detector recorded, or a simulation of it."""
