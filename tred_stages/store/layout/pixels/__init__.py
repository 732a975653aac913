"""How the tensors that only pixels have lie in a store."""
