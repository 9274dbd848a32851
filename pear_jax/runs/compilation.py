"""JAX's persistent compilation cache, so that a second start does not compile again."""

import os
from pathlib import Path

import jax


def enable_compilation_cache() -> None:
    """Cache under the user's cache folder, unless JAX_COMPILATION_CACHE_DIR names another."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "pear-jax" / "compiled"))
