"""Keeping freed memory in the process, where the next step finds it."""

import ctypes
import os
import platform

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


def retain_freed_memory() -> None:
    """Stop glibc from handing large buffers back to the system after each use.

    XLA's CPU runtime allocates a step's temporaries anew every time. By default each such buffer
    is a fresh mapping, and faulting in its pages can take a third of the step. This changes the
    whole process, so commands call it and the library does not. A user's own settings win.

    Call it before importing xarray. With pyarrow installed that starts a thread, whose arena XLA's
    threads would go on sharing.
    """
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not tuned:
        mallopt = ctypes.CDLL(None).mallopt
        # Only the main arena can grow past 64 MB without a mapping.
        mallopt(_ARENA_MAX, 1)
        mallopt(_MMAP_MAX, 0)
        mallopt(_TRIM_THRESHOLD, 2**31 - 1)
