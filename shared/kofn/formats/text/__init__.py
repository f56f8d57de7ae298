"""This package has the readers of text formats, and the parsing that they share."""
