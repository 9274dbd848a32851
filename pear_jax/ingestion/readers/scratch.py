"""Arrays that are too large to hold in memory."""

import math
import shutil
import tempfile

import numpy as np

from pear_jax.errors import InputError
from pear_jax.wording import in_bytes


def scratch_array(shape: tuple[int, ...], dtype: np.dtype) -> np.memmap:
    """An array in a nameless temporary file, which goes with the array or with the process."""
    size, folder = dtype.itemsize * math.prod(shape), tempfile.gettempdir()
    # Writing to a mapped file on a full disk kills the process without a word.
    if size > shutil.disk_usage(folder).free:
        raise InputError(
            f"the source's chunks span so many times that {in_bytes(size)} more must wait in "
            f"{folder}, which has no room.\nSet TMPDIR to a folder on a larger disk."
        )
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)
