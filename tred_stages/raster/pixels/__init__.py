"""What only pixels need to be rasterized: the weights in a response's modes."""
