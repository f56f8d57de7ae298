"""This package multiplies sparse by dense matrices: in C where that has been built, or else by scipy."""
