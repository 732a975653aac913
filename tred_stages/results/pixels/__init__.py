"""What only the results of pixels have."""
