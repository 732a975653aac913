"""The compiled rasterizer for wires."""
