"""Unpacking archives and compressed files into a temporary folder, and nowhere else."""

import bz2
import gzip
import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from pear_jax.errors import InputError
from pear_jax.ingestion.readers.formats import archive_kind, truncated
from pear_jax.wording import in_bytes

MAX_UNPACKED_BYTES = 100 * 10**9
MAX_MEMBERS = 1_000_000
MAX_DEPTH = 4
"""All three hold for one archive, with the archives inside it."""
_SPARE_BYTES = 2**28
"""Left free on the temporary folder's disk."""
_BYTES_AT_ONCE = 2**22
_STREAMS: dict[str, Callable[[Path], Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
UNPACKED = ("zip", "tar", *_STREAMS)
_DAMAGE = (EOFError, OSError, ValueError, zipfile.BadZipFile, tarfile.TarError, zlib.error)


class Unpacker:
    """Unpacks one archive and those inside it, within limits that they share."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._bytes, self._members = folder, 0, 0
        self._room = shutil.disk_usage(folder).free - _SPARE_BYTES
        self.left_out: list[tuple[str, str]] = []
        """Members, each with the reason."""

    def unpack(self, path: Path, source: str, depth: int = 0) -> Path:
        """The folder of an archive's members, or the file that was compressed."""
        kind, into = archive_kind(path), Path(tempfile.mkdtemp(dir=self._folder))
        if kind not in UNPACKED:
            raise InputError(f"{source} is a {kind} archive.\nUnpack it, and name what it holds.")
        if depth >= MAX_DEPTH:
            raise _past_limit(source, f"lies {MAX_DEPTH} archives deep")
        try:
            if kind in _STREAMS:
                into /= path.stem.lstrip(".") or "data"
                with _STREAMS[kind](path) as stream:
                    self._write(stream, into, source)
            else:
                for name, stream in (self._zipped if kind == "zip" else self._tarred)(path, source):
                    self._write(stream, self._place(into, name, source), source)
        except InputError:
            raise
        except RuntimeError as error:  # A password, or a method that Python lacks.
            raise InputError(
                f"{source} cannot be unpacked ({error}).\nUnpack it, and name what it holds."
            ) from error
        except (*_DAMAGE, lzma.LZMAError) as error:
            raise truncated(source, error) from error
        if path.is_relative_to(self._folder):
            self._room += path.stat().st_size
            self._bytes -= path.stat().st_size if depth else 0
            path.unlink()
        return into

    def _zipped(self, path: Path, source: str) -> Iterator[tuple[str, IO[bytes]]]:
        with zipfile.ZipFile(path) as archive:
            self._check(sum(member.file_size for member in archive.infolist()), source)
            for member in archive.infolist():
                if not member.is_dir():
                    with archive.open(member) as stream:
                        yield member.filename, stream

    def _tarred(self, path: Path, source: str) -> Iterator[tuple[str, IO[bytes]]]:
        with tarfile.open(path, "r:") as archive:
            for member in archive:
                if member.isfile() and (stream := archive.extractfile(member)):
                    yield member.name, stream
                elif not member.isdir():
                    self.left_out.append((f"{source}/{member.name}", "it is a link or a device."))
            # A download that was cut between two members reads as a shorter archive.
            with path.open("rb") as file:
                file.seek(archive.offset)
                if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                    raise EOFError("its end is lacking")

    def _place(self, folder: Path, name: str, source: str) -> Path:
        """A path inside `folder` for a member, wherever its name points."""
        self._members += 1
        if self._members > MAX_MEMBERS:
            raise _past_limit(source, f"has more than {MAX_MEMBERS:,} members")
        parts = PurePosixPath(name.replace("\\", "/").lstrip("/")).parts or ("_",)
        place = folder.joinpath(*("__" if part == ".." else part for part in parts))
        # Zarr rewrites its records in a zip file by adding them again.
        if place.exists() and not place.name.startswith((".z", "zarr.json")):
            self.left_out.append((f"{source}/{name}", "a later member has its name."))
        place.parent.mkdir(parents=True, exist_ok=True)
        return place

    def _write(self, stream: IO[bytes], place: Path, source: str) -> None:
        with place.open("wb") as file:
            while block := stream.read(_BYTES_AT_ONCE):
                self._check(len(block), source)
                self._bytes, self._room = self._bytes + len(block), self._room - len(block)
                file.write(block)

    def _check(self, more: int, source: str) -> None:
        if self._bytes + more > MAX_UNPACKED_BYTES:
            raise _past_limit(source, f"unpacks to more than {in_bytes(MAX_UNPACKED_BYTES)}")
        if more > self._room:
            raise InputError(
                f"{source} cannot be unpacked, as {tempfile.gettempdir()} has no room.\n"
                "Set TMPDIR to a folder on a larger disk, or name fewer archives at a time."
            )


def _past_limit(source: str, excess: str) -> InputError:
    return InputError(f"{source} {excess}, past the limit.\nUnpack it, and name what it holds.")
