"""Fit the constants of transport to reference waveforms."""
