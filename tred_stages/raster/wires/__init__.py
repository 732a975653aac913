"""The fast rasterizer for wires."""
