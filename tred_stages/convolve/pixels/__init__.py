"""The convolution for pixels: matrix products near the charge, and the far field beyond."""
