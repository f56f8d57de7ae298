"""The ``kofn`` command. It uses only the library's public interface."""
