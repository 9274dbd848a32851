"""JAX's persistent compilation cache, so that a second start does not compile again."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import jax
from jax._src import compilation_cache, compiler

from pear_jax.cache import cache_folder


def enable_compilation_cache() -> None:
    """Cache under the user's cache folder, unless JAX_COMPILATION_CACHE_DIR names another.

    JAX lets only host 0 write, which leaves out hosts with disks of their own, and programs that
    name a host's devices. So each further host fills a subfolder for itself.
    """
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder is None:
        folder = str(cache_folder("compiled"))
    host = jax.process_index() if jax.distributed.is_initialized() else 0
    if folder and host and compiler._cache_write is not _write_entry:
        folder, compiler._cache_write = f"{folder}/host-{host}", _write_entry
    jax.config.update("jax_compilation_cache_dir", folder)


def _write_entry(
    cache_key: str,
    compile_time_secs: float,
    module_name: str,
    backend: Any,
    executable: Any,
    host_callbacks: Sequence[Any],
) -> None:
    """Keep a program by JAX's rules, but on any host. JAX has no public switch for that."""
    shortest = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    if compile_time_secs >= shortest and not host_callbacks:
        with suppress(OSError, jax.errors.JaxRuntimeError):  # Then it is compiled again next time.
            compilation_cache.put_executable_and_time(
                cache_key, module_name, executable, backend, int(compile_time_secs)
            )
