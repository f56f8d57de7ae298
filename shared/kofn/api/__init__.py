"""This package is the public interface: clusters, coded matrices, runs and plans."""
