"""The true charge on wires."""
