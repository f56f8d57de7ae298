"""Entry points on AWS. Each parses its event and calls kofn."""
