"""The readers of binary formats, and the code that they share."""
