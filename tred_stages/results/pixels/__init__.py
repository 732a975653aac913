"""Results that only a detector with pixels has."""
