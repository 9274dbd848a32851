"""The simulator, and the atmosphere that it integrates."""
