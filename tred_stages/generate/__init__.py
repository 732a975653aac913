"""Particles to segments: the gun, the demo's sample, and the events of fits and studies.

All of them follow particles with `tracks.Tracks`. `species`, `collisions` and `directions` hold the
physics, and `legs` joins it into steps.
"""
