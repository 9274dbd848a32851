"""Speed and memory measurements. Run them from a checkout with `python -m`."""

import os

# pyarrow would start a thread on import, too early for `pear_jax.allocator.retain_freed_memory`.
os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")
