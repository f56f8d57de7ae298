"""A directory as the store, and one process for each worker."""
