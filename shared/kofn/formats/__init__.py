"""Reading users' matrices and vectors from files and arrays, and writing products to files.

``reading`` is the way in: ``unpack`` loads a file, ``detect`` names its format, and a reader in ``text`` or
``binary`` parses it. Each reader takes a ``Source``, which is the loaded file with its options, and raises
``InputError`` at a bad file.
"""
