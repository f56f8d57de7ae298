"""Scheduling: which workers to ask next, and for what."""
