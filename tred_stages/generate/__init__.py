"""Particles to segments: the demo's sample, and the muons and spills of fits and studies."""
