"""The public interface: clusters, coded matrices, runs and plans."""
