"""The field response: solved or loaded, then compressed for the convolution."""
