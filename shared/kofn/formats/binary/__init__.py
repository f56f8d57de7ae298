"""This package has the readers of binary formats, and the code that they share."""
