"""The mathematics: codes, their stability, layouts and arithmetic. It does no I/O."""
