"""The records that the stages exchange: settings, codes, manifests, jobs, messages and reports."""
