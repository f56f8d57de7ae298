"""Encode, work and decode, over a small store interface. Both backends run these functions."""
