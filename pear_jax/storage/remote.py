"""An address in a bucket or on a web server, which behaves like a `pathlib.Path`."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, Self

from pear_jax.storage import clients


class Status(NamedTuple):
    """The part of `os.stat_result` that a bucket has. The time is the server's."""

    st_size: int
    st_mtime_ns: int
    etag: str
    """Changes with the content, also within the one second to which S3 rounds its times."""


@dataclass(frozen=True, order=True)
class RemotePath:
    """The address of an object, or of the folder of all objects whose names go on from it.

    It is safe in threads and can be pickled. It is no `os.PathLike` on purpose: a library that
    takes it for a local path fails, where it would otherwise make a folder named `gs:`.
    """

    scheme: str
    key: str
    """All that follows `scheme://`, from the bucket or host on."""
    anonymous: bool = False

    def __str__(self) -> str:
        return f"{self.scheme}://{self.key}"

    def __truediv__(self, name: str) -> Self:
        return dataclasses.replace(self, key=f"{self.key}/{name}".rstrip("/"))

    @property
    def in_bucket(self) -> bool:
        """Whether it is in a bucket. A web server can neither be listed nor written to."""
        return self.scheme in ("gs", "s3")

    @property
    def name(self) -> str:
        """The last part of the address."""
        return self.key.rpartition("/")[2]

    @property
    def stem(self) -> str:
        """The name without its suffix."""
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        """The name's extension, with its dot."""
        return PurePosixPath(self.name).suffix

    @property
    def parent(self) -> Self:
        """The folder above. A bucket is its own parent."""
        return dataclasses.replace(self, key=self.key.rpartition("/")[0] or self.key)

    def with_name(self, name: str) -> Self:
        """The address of `name` in the same folder."""
        return self.parent / name

    def resolve(self) -> Self:
        """Itself: an address is absolute, and has no links."""
        return self

    def exists(self) -> bool:
        """Whether there is an object or a folder here."""
        return self._kind() is not None

    def is_file(self) -> bool:
        """Whether there is an object here."""
        return self._kind() == "file"

    def is_dir(self) -> bool:
        """Whether there are objects below this address."""
        return self._kind() == "directory"

    def stat(self) -> Status:
        """The object's size, time of change and tag."""
        return _status_of(self._request("info"))

    def iterdir(self) -> Iterator[Self]:
        """The objects and folders in this folder, by name."""
        return (self / name for name in self.listing())

    def listing(self) -> dict[str, Status | None]:
        """The names in this folder, with the status of each file and None for each folder."""
        entries = {}
        with suppress(FileNotFoundError):
            for entry in self._request("ls", detail=True):
                if name := entry["name"][len(self.key) :].strip("/"):
                    entries[name] = _status_of(entry) if entry["type"] == "file" else None
        return dict(sorted(entries.items()))

    def walk_files(self) -> Iterator[tuple[str, Status]]:
        """The relative name and status of each file below this folder, listed folder by folder."""
        for name, status in self.listing().items():
            if status:
                yield name, status
            else:
                yield from ((f"{name}/{n}", found) for n, found in (self / name).walk_files())

    def read_bytes(self, start: int | None = None, end: int | None = None) -> bytes:
        """The object, or the bytes that a slice from `start` to `end` would take."""
        return self._request("cat_file", start=start, end=end)

    def read_text(self, encoding: str = "utf-8") -> str:
        """The object, decoded."""
        return self.read_bytes().decode(encoding)

    def read_ranges(self, ranges: Sequence[tuple[str, int, int]]) -> list[bytes | None]:
        """Fetch (name, start, end) of files in this folder all at once; None for absent ones."""
        addresses = [(self / name)._address for name, _, _ in ranges]
        starts, ends = [start for _, start, _ in ranges], [end for _, _, end in ranges]
        parts = clients.request(self.scheme, self.anonymous, "cat_ranges", addresses, starts, ends)
        for index, (name, start, end) in enumerate(ranges):
            if isinstance(parts[index], Exception):
                # Alone, it is tried again, and its failure is worded.
                parts[index] = None
                with suppress(FileNotFoundError):
                    parts[index] = (self / name).read_bytes(start, end)
        return parts

    def write_bytes(self, content: bytes | memoryview, timeout: float | None = None) -> None:
        """Replace the object. Readers get the old one or the new, and never a part."""
        self._request("pipe_file", bytes(content), timeout=timeout)

    def write_text(self, text: str, encoding: str = "utf-8") -> None:
        """Replace the object with text."""
        self.write_bytes(text.encode(encoding))

    def download(self, file: Path) -> None:
        """Copy the object to a local file."""
        self._request("get_file", str(file))

    def upload(self, file: Path) -> None:
        """Replace the object with a local file."""
        self._request("put_file", before=(str(file),))

    def copy_from(self, source: "RemotePath") -> None:
        """Copy an object of the same provider, without it leaving the server."""
        self._request("cp_file", before=(source._address,))

    def unlink(self, missing_ok: bool = False) -> None:
        """Delete the object."""
        try:
            self._request("rm_file")
        except FileNotFoundError:
            if not missing_ok:
                raise

    def mkdir(self, parents: bool = False, exist_ok: bool = False) -> None:
        """Do nothing: a bucket's folders come and go with their files."""

    @property
    def _address(self) -> str:
        return self.key if self.in_bucket else str(self)

    def _kind(self) -> str | None:
        try:
            return self._request("info")["type"]
        except FileNotFoundError:
            return None

    def _request(
        self, method: str, *after: Any, before: tuple[str, ...] = (), **options: Any
    ) -> Any:
        arguments = (*before, self._address, *after)
        try:
            return clients.request(self.scheme, self.anonymous, method, *arguments, **options)
        except Exception as error:  # Each client, and each library under it, has its own kinds.
            raise clients.as_os_error(error, str(self), self.anonymous) from error


def _status_of(entry: dict[str, Any]) -> Status:
    changed: datetime | None = entry.get("mtime") or entry.get("LastModified")
    nanoseconds = round(changed.timestamp() * 1e6) * 1000 if changed else 0
    return Status(entry["size"] or 0, nanoseconds, entry.get("ETag") or entry.get("etag") or "")
