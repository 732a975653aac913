"""The response of a plane of pixels."""
