"""Sparse times dense: in C where that has been built, or else by scipy."""
