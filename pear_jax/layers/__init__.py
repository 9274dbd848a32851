"""Pure functions on arrays, and the small Flax modules that hold their weights."""
