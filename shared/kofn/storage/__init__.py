"""Where things are kept: the store interface, keys, the record format, a directory, and caches."""
