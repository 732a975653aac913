"""Reproducible measurements of accuracy, time and memory, each with a figure."""
