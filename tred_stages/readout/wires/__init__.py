"""The continuous readout of wires."""
