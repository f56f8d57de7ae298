"""The ``kofn`` command."""
