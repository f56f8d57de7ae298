"""Decoding: check the results, locate faults, and solve for y or join it from pieces."""
