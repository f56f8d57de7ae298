"""The mathematics: codes, their stability, layouts and arithmetic. Nothing here does I/O."""
