"""The convolutions for wires, whose response is shaped after the birth cut."""
