"""Names of rows and columns together with their annotations, as in AnnData's ``obs`` and ``var``."""
