"""Entry points that reproduce a paper. Run them from a checkout with `python -m`."""

from pear_jax.allocator import retain_freed_memory

# Here, as it must come before each experiment's imports, and before those of its workers.
retain_freed_memory()
