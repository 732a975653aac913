"""The response of a plane of wires."""
