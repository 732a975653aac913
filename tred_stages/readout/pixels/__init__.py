"""The self-triggering readouts of pixels."""
