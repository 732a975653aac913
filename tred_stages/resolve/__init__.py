"""Settings resolved into a detector, its electronics and its response grids. No torch here."""

from tred_stages.resolve.setup import Setup, SolvedSource, resolve

__all__ = ["Setup", "SolvedSource", "resolve"]
