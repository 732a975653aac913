"""How each stage's tensors lie in its store."""
