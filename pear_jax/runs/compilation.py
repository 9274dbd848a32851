"""JAX's persistent compilation cache, so that a second start does not compile again."""

import jax

from pear_jax.cache import cache_folder


def enable_compilation_cache() -> None:
    """Cache under the user's cache folder, unless JAX_COMPILATION_CACHE_DIR names another."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder("compiled")))
