"""Where things that can be made again are kept between runs."""

import functools
import os
import tempfile
from pathlib import Path


def cache_folder(name: str) -> Path:
    """The folder `name` in the user's cache.

    A user without a home, as in many containers, gets one that lasts for this process.
    """
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    except RuntimeError:
        root = Path(_private_folder().name)
    return root / "pear-jax" / name


@functools.cache
def _private_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
