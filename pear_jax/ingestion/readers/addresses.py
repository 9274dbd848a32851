"""Sources on a web server or in a bucket. Raw data is read anonymously unless the user asks."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeGuard

from zarr.storage import WrapperStore

from pear_jax.data.store import is_store
from pear_jax.errors import InputError
from pear_jax.storage import Location, PathLike, RemotePath, in_order, locate, zarr_store

_RECORDS = {".zmetadata": 2, "zarr.json": 3}


def locate_source(source: PathLike, credentials: bool) -> Location:
    """The place of a source, to be read anonymously if that works.

    Credentials are looked up only where a bucket refuses, and serve only for a store or run.
    """
    place = locate(source, anonymous=not credentials)
    if not (isinstance(place, RemotePath) and place.in_bucket and place.anonymous):
        return place
    answers = list(in_order(_first_bytes, [place / name for name in ("", "run.json", *_RECORDS)]))
    if any(isinstance(answer, bytes) for answer in answers) or not any(map(_is_refusal, answers)):
        return place
    signed = locate(str(source))
    with suppress(OSError):
        if is_store(signed) or (signed / "run.json").is_file():
            return signed
    raise InputError(
        f"{source} is not public, or does not exist.\nCheck the address, or pass --credentials."
    )


def holds_store(place: Location) -> bool:
    """Whether `place` is a store on a disk or in a bucket."""
    with suppress(PermissionError):
        return (not isinstance(place, RemotePath) or place.in_bucket) and is_store(place)
    return False


@dataclass(frozen=True)
class ZarrAddress:
    """A Zarr folder on a server."""

    folder: RemotePath
    format: int
    hides_absence: bool
    """Whether the server refuses the names that it lacks, as a bucket without a listing does."""
    record: RemotePath
    """The metadata by which it was found."""

    def store(self) -> Any:
        return _Guarded(zarr_store(self.folder), self)


def find_zarr(folder: RemotePath) -> ZarrAddress | None:
    """The Zarr at `folder`, known by its consolidated metadata or by its name and mark, or None."""
    if "?" in folder.key:
        return None
    records = _RECORDS | ({".zgroup": 2} if folder.suffix == ".zarr" else {})
    answers = list(in_order(_first_bytes, [folder / name for name in records]))
    for (name, version), answer in zip(records.items(), answers, strict=True):
        if isinstance(answer, bytes) and answer.lstrip().startswith(b"{"):
            return ZarrAddress(folder, version, any(map(_is_refusal, answers)), folder / name)
    return None


class _Guarded(WrapperStore[Any]):
    """Tells a chunk that is absent from one that is refused, as Zarr makes up absent values."""

    def __init__(self, store: Any, address: ZarrAddress) -> None:
        super().__init__(store)
        self._address = address

    def has(self, key: str) -> bool:
        with suppress(OSError):
            return (self._address.folder / key).is_file()
        return False

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        if content is None and "/" in key:
            address = self._address
            witness = address.record if address.hides_absence else address.folder / key
            if _is_refusal(answer := await asyncio.to_thread(_first_bytes, witness)):
                raise answer
        return content


def _first_bytes(path: RemotePath) -> bytes | OSError:
    try:
        return path.read_bytes(0, 64)
    except (FileNotFoundError, PermissionError) as error:
        return error


def _is_refusal(answer: object) -> TypeGuard[PermissionError]:
    return isinstance(answer, PermissionError)
