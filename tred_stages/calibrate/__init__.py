"""Fit a detector's constants: to reference waveforms here, and to measured hits in `hits`."""
