"""This package reads users' matrices and vectors from files and arrays, and writes products to files.

``reading`` is the way in: ``unpack`` loads a file, ``detect`` names its format, and a reader in ``text`` or
``binary`` parses it. Each reader takes a ``Source``, and raises ``InputError`` at a bad file.
"""
