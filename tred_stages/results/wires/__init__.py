"""Results that only a detector with wires has."""
