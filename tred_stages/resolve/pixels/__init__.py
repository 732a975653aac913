"""What the settings mean for pixels."""
