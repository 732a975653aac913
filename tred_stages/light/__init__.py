"""Scintillation light: photons, their way to the SiPMs, and the SiPMs' triggers and waveforms."""
