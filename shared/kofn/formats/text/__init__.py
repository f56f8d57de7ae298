"""The readers of text formats, and the parsing that they share."""
