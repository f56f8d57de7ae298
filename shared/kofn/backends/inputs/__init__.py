"""Matrices and vectors as callers give them: in memory, in files or in shards."""
