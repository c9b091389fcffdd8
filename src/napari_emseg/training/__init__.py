"""A model from neurons, painted classes or answers."""
