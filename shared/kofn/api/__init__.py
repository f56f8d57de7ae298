"""What users hold: clusters, coded matrices, runs and plans."""
