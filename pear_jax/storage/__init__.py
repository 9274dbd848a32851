"""Reading, writing and publishing, on a disk or in a bucket."""

from pear_jax.storage.locations import (
    Location,
    PathLike,
    is_url,
    lies_in,
    local_copy,
    locate,
    zarr_store,
)
from pear_jax.storage.locks import locked
from pear_jax.storage.outputs import (
    check_output,
    check_writable,
    staged_folder,
    staged_output,
    write_whole,
)
from pear_jax.storage.publishing import publish, remove
from pear_jax.storage.remote import RemotePath
from pear_jax.storage.threads import in_order

__all__ = [
    "Location",
    "PathLike",
    "RemotePath",
    "check_output",
    "check_writable",
    "in_order",
    "is_url",
    "lies_in",
    "local_copy",
    "locate",
    "locked",
    "publish",
    "remove",
    "staged_folder",
    "staged_output",
    "write_whole",
    "zarr_store",
]
