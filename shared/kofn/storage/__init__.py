"""This package keeps data: it has the store interface, the keys, the record format and a cache."""
