"""What only a detector with wires has."""
