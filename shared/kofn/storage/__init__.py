"""Where data is kept: the store interface, the keys, the record format and a cache."""
