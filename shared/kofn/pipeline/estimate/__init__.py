"""Estimates of memory, storage and traffic, made before anything runs."""
