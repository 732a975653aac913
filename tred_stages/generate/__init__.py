"""Particles to segments: the gun, the demo's sample, and the events of fits and studies.

Each of these sources follows its particles with `tracks.Tracks`. The physics is in `species` (mean
energy loss), `collisions` (its fluctuations) and `directions` (scattering), and `legs` joins those
three into steps.
"""
