"""Released functions and classes that the project has no use for, kept for programs that do.

They are reached by their old paths, through `released_paths.py`.
"""

import io
from typing import IO

from pear_jax.errors import InputError
from pear_jax.ingestion.readers.addresses import find_zarr
from pear_jax.storage import RemotePath, clients
from pear_jax.storage.remote_zarr import RemoteZarr


class RefusedError(InputError):
    """The server denied access."""


def https_address(url: str) -> str:
    """The address at which a public bucket answers plain HTTPS."""
    scheme, _, rest = url.rstrip("/").partition("://")
    bucket, _, path = rest.partition("/")
    hosts = {"gs": f"storage.googleapis.com/{bucket}", "s3": f"{bucket}.s3.amazonaws.com"}
    return f"https://{hosts[scheme]}/{path}" if scheme in hosts else url.rstrip("/")


def download(url: str, into: IO[bytes], headers: dict[str, str] | None = None) -> bool:
    """Fill `into`, or return False if there is nothing at `url`."""
    into.seek(0)
    into.truncate()
    try:
        into.write(clients.request("https", True, "cat_file", url, headers=headers or {}))
    except Exception as error:
        failure = clients.as_os_error(error, url, anonymous=True)
        if isinstance(failure, FileNotFoundError):
            return False
        kind = RefusedError if isinstance(failure, PermissionError) else InputError
        raise kind(str(failure)) from error
    return True


def fetch(url: str, headers: dict[str, str] | None = None) -> bytes | None:
    """The content at `url`, or None if there is nothing."""
    content = io.BytesIO()
    return content.getvalue() if download(url, content, headers) else None


def is_zarr(url: str) -> bool:
    """Whether a public address holds a Zarr folder."""
    return find_zarr(_public(url)) is not None


class HttpStore(RemoteZarr):
    """A read-only Zarr store at a public address."""

    def __init__(self, url: str) -> None:
        super().__init__(_public(url))


def _public(url: str) -> RemotePath:
    scheme, _, key = url.partition("://")
    return RemotePath(scheme, key, anonymous=True)
