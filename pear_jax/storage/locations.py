"""From what users name to a place on a disk or a server, and on to libraries that read it."""

import os
import posixpath
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pear_jax.errors import InputError
from pear_jax.storage.remote import RemotePath
from pear_jax.storage.threads import for_each

Location = Path | RemotePath
PathLike = str | os.PathLike[str] | RemotePath

_SCHEMES = ("gs", "s3", "http", "https")
# One slash is enough for our schemes, since `Path` makes one of the two.
_ADDRESS = re.compile(rf"(?:({'|'.join(_SCHEMES)}):/+|([a-z][a-z0-9+]+)://)(.*)", re.IGNORECASE)


def is_url(source: PathLike) -> bool:
    """Whether `source` is an address with a scheme, and not a local path."""
    return bool(_ADDRESS.match(str(source)))


def locate(path: PathLike, anonymous: bool = False) -> Location:
    """The place that a path or address names. No credential is looked up if it is `anonymous`."""
    if isinstance(path, RemotePath):
        return path
    if not (match := _ADDRESS.match(os.fspath(path))):
        return Path(path)
    scheme, key = (match[1] or match[2]).lower(), match[3].rstrip("/")
    if scheme not in _SCHEMES or not key:
        raise InputError(
            f"{path} is not an address that can be opened.\n"
            "Use a local path, gs://BUCKET/NAME, s3://BUCKET/NAME or https://."
        )
    if scheme.startswith("http"):
        return RemotePath(scheme, key, anonymous=True)
    return RemotePath(scheme, posixpath.normpath(key), anonymous)


def lies_in(path: PathLike, folder: PathLike) -> bool:
    """Whether `path` is `folder` or something inside it."""
    inner, outer = (f"{locate(place).resolve()}".rstrip("/") + "/" for place in (path, folder))
    return inner.startswith(outer)


@contextmanager
def local_copy(path: PathLike) -> Iterator[Path]:
    """Yield a local file or folder as it is, and a remote one as a temporary download."""
    source = locate(path)
    if isinstance(source, Path):
        yield source
        return
    with tempfile.TemporaryDirectory(prefix="pear-") as folder:
        copy = Path(folder) / source.name.partition("?")[0]

        def download(name: str) -> None:
            # Names come from the server, where `..` is as good as any.
            if not (copy / name).resolve().is_relative_to(copy.resolve()):
                raise InputError(f"{source / name} points out of its folder.\nDelete it.")
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).download(copy / name)

        names = [name for name, _ in source.walk_files()] if source.in_bucket else []
        for_each(download, names or [""])
        yield copy


def zarr_store(location: Location) -> Any:
    """What xarray and Zarr open, in order to read the Zarr folder at `location`."""
    if isinstance(location, Path):
        return location
    from pear_jax.storage.remote_zarr import RemoteZarr  # Zarr is slow to import.

    return RemoteZarr(location)
