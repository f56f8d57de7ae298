"""Where the pipeline runs: on this machine, or on a deployed stack."""
