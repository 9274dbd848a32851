"""Fitted coefficients, kept in the user's cache folder. It may be absent, full or read-only."""

import os
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from jaxtyping import UInt64

from pear_jax.cache import cache_folder
from pear_jax.data.store import Store
from pear_jax.forecasting.host_group import digest
from pear_jax.storage import Location, RemotePath, write_whole

_FORMAT_VERSION = 1
"""Raise this when a fit's result changes."""
_MOST_BYTES = 8 * 2**30
_LEAST_ENTRY_BYTES = 2**20
"""What a smaller entry counts as, which bounds their number too."""


def chunk_versions(store: Store, variable: str) -> UInt64[np.ndarray, "time"] | None:
    """For each time, a number that changes whenever the variable is written at that time.

    It comes from a listing and reads no data. None if the store cannot be listed.
    """
    if not isinstance(store, Store) or (
        isinstance(store.path, RemotePath) and not store.path.in_bucket
    ):
        return None
    versions, by_time = np.zeros(store.times.size, np.uint64), store.appendable
    everywhere = 0
    try:
        for name, version in _file_versions(store.path / variable):
            number = int(digest(f"{name} {version}")[:16], 16)
            index = name.partition(".")[0]
            if not by_time:
                # Another tool has laid out the chunks, so any file may bear on any time.
                everywhere ^= number
            elif index.isdecimal() and int(index) < versions.size:
                versions[int(index)] ^= np.uint64(number)
    except OSError:
        return None
    return versions ^ np.uint64(everywhere)


def key_for(
    store: Store, versions: np.ndarray | None, times: np.ndarray, *settings: object
) -> str | None:
    """The name of a fit to `times` of one variable. Appending other times leaves it as it is."""
    if versions is None:
        return None
    layout = str(store.path.resolve()), store.calendar, store.grid, store.fields.levels
    chunks = versions[np.searchsorted(store.times, times)]
    return digest((_FORMAT_VERSION, layout, times, chunks, settings))


def load(key: str | None, out: np.ndarray) -> bool:
    """Fill `out`, if there is an entry and it is whole."""
    if key is None:
        return False
    path = _folder() / key
    try:
        content = memoryview(path.read_bytes())
    except OSError:
        return False
    values, checksum = content[:-4], content[-4:]
    if values.nbytes != out.nbytes or checksum != _checksum(key, values):
        return False
    out[...] = np.frombuffer(values, out.dtype).reshape(out.shape)
    with suppress(OSError):
        os.utime(path)
    return True


def save(key: str | None, values: np.ndarray) -> None:
    """Keep `values` under `key`, if there is a key and the cache can be written."""
    if key is not None:
        content = values.tobytes()
        with suppress(OSError):
            write_whole(_folder() / key, content + _checksum(key, content))


def trim() -> None:
    """Remove the entries that were used longest ago, until the rest fit the limit."""
    entries = []
    with suppress(OSError):
        for path in _folder().iterdir():
            with suppress(FileNotFoundError):
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += max(size, _LEAST_ENTRY_BYTES)
            if total > _MOST_BYTES:
                path.unlink(missing_ok=True)


def _folder() -> Path:
    return cache_folder("baselines")


def _checksum(key: str, content: bytes | memoryview) -> bytes:
    return zlib.crc32(content, zlib.crc32(key.encode())).to_bytes(4)


def _file_versions(folder: Location) -> Iterator[tuple[str, str]]:
    if isinstance(folder, RemotePath):
        yield from ((name, repr(status)) for name, status in folder.walk_files())
        return
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                inside = _file_versions(folder / entry.name)
                yield from ((f"{entry.name}/{name}", version) for name, version in inside)
            else:
                # Copying tools can set the time of modification back, but not that of change.
                status = entry.stat()
                yield entry.name, f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
