"""Sparse times dense, in C where that has been built, and by scipy otherwise."""
