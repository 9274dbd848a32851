"""Zarr's view of a remote folder, through the same clients and retries as all other reads."""

import asyncio
import functools
import os
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from pear_jax.storage.remote import RemotePath
from pear_jax.storage.threads import REQUESTS_IN_FLIGHT


class RemoteZarr(MemoryStore):
    """A read-only Zarr store. It takes its defaults from `MemoryStore`, and keeps nothing."""

    def __init__(self, folder: RemotePath) -> None:
        super().__init__(read_only=True)
        self._folder = folder

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteZarr) and self._folder == other._folder

    def __str__(self) -> str:
        return str(self._folder)

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        match byte_range:
            case RangeByteRequest(start, end):
                bounds: tuple[int, ...] = (start, end)
            case OffsetByteRequest(offset):
                bounds = (offset,)
            case SuffixByteRequest(suffix):
                bounds = (-suffix,)
            case _:
                bounds = ()
        # A public bucket that hides its listing refuses the names that it lacks.
        absent: tuple[type[OSError], ...] = (FileNotFoundError,)
        if self._folder.anonymous:
            absent += (PermissionError,)
        try:
            content = await _in_thread((self._folder / key).read_bytes, *bounds)
        except absent:
            return None
        return (prototype or default_buffer_prototype()).buffer.from_bytes(content)

    async def exists(self, key: str) -> bool:
        return await self.get(key, byte_range=RangeByteRequest(0, 1)) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        if self._folder.in_bucket:
            for name in await _in_thread((self._folder / prefix).listing):
                yield name


def _in_thread(function: Callable[..., Any], *arguments: Any) -> asyncio.Future[Any]:
    return asyncio.get_running_loop().run_in_executor(_threads(os.getpid()), function, *arguments)


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """One process's pool for requests. asyncio's own is sized by cores, and not for latency."""
    return ThreadPoolExecutor(2 * REQUESTS_IN_FLIGHT, thread_name_prefix="zarr")
