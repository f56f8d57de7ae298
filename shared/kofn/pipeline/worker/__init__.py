"""What a worker does: multiply its blocks by x."""
