"""What the settings mean for wires."""
