"""One product, from its first orders to y."""
