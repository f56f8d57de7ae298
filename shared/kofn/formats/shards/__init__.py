"""Matrices that come in several files, or that are read a chunk at a time."""
