"""The compressed file: a preamble, then blocks that each end in their CRC-32.

The blocks are a JSON header, the static fields, one record per time, and the errors. The header
fixes every size, so a cut file is noticed before anything is decoded.
"""

import dataclasses
import json
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, Literal

import numpy as np
from jaxtyping import Float

from pear_jax.compression.codec import Code
from pear_jax.data.fields import Fields
from pear_jax.errors import InputError
from pear_jax.storage import Location

Precision = Literal["float32", "float16"]

FORMAT_VERSION = 1
_MAGIC = b"\x89PEARFS\n"
_PREAMBLE = struct.Struct("<8sII")
"""The magic bytes, the format version and the header's length."""
_FINEST_NSIDE = 2**20
_TIME = struct.Struct("<q")
_CHECKSUM = struct.Struct("<I")
_DTYPES = {"float32": "<f4", "float16": "<f2"}


@dataclass(frozen=True)
class Header:
    """What a compressed file holds, which fixes the size of each block."""

    model: str
    """The identity of the autoencoder."""
    made_by: str
    """The same for people: the run's name and step."""
    nside: int
    source_nside: int
    fields: Fields
    statics: tuple[str, ...]
    times: int
    numbers: int
    """Per channel and time, the base level included."""
    precision: Precision
    calendar: str
    simulated: bool
    attrs: dict[str, Any]
    variable_attrs: dict[str, dict[str, Any]]

    @property
    def static_bytes(self) -> int:
        return 4 * len(self.statics) * 12 * self.source_nside**2

    @property
    def record_bytes(self) -> int:
        size = np.dtype(_DTYPES[self.precision]).itemsize
        return _TIME.size + size * self.fields.size * self.numbers

    @property
    def error_bytes(self) -> int:
        return 8 * 2 * self.fields.size

    @property
    def source_bytes(self) -> int:
        """The values that went in, as float32."""
        return 4 * self.times * self.fields.size * 12 * self.source_nside**2 + self.static_bytes


class FileWriter:
    """Writes in the file's order: the header and `statics`, then `append`, then `finish`."""

    def __init__(
        self, file: BinaryIO, header: Header, statics: Float[np.ndarray, "name cell"]
    ) -> None:
        self._file, self._dtype = file, _DTYPES[header.precision]
        text = json.dumps(dataclasses.asdict(header), default=_plain).encode()
        file.write(_PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(text)))
        self._write(text)
        self._write(statics.astype("<f4").tobytes())

    def append(self, time: int, code: Code) -> Code:
        """Write one time's code, and return it as rounded to the file's precision."""
        with np.errstate(over="ignore"):
            stored = code.astype(self._dtype)
        self._write(_TIME.pack(time) + stored.tobytes())
        return stored

    def finish(self, errors: Float[np.ndarray, "2 channel"]) -> None:
        """End the file with each channel's mean square and largest error."""
        self._write(errors.astype("<f8").tobytes())

    def _write(self, block: bytes) -> None:
        self._file.write(block + _CHECKSUM.pack(zlib.crc32(block)))


class FileReader:
    """Reads in the file's order: opening gives `header` and `statics`, then `records`, `errors`."""

    def __init__(self, file: BinaryIO, path: Location) -> None:
        self._file, self._path, self.size = file, path, path.stat().st_size
        preamble = file.read(_PREAMBLE.size)
        if not _MAGIC.startswith(preamble[: len(_MAGIC)]):
            raise InputError(f"{path} is not a compressed file.\nMake one with `pear compress`.")
        self._require(_PREAMBLE.size)
        _, version, length = _PREAMBLE.unpack(preamble)
        if not version:
            raise self._damaged("its format is 0")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} is a compressed file of format {version}, and this version reads up to "
                f"{FORMAT_VERSION}.\nUpgrade pear-jax."
            )
        self._require(file.tell() + length + _CHECKSUM.size)
        text = self._read(length, "its header")
        try:
            record = json.loads(text)
            typed = {
                "fields": Fields.from_dict(record["fields"]),
                "statics": tuple(record["statics"]),
            }
            header = self.header = Header(**(record | typed))
            _check_header(header)
            blocks = header.static_bytes + header.times * header.record_bytes + header.error_bytes
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise self._damaged(f"its header cannot be read ({error})") from error
        whole = file.tell() + blocks + (header.times + 2) * _CHECKSUM.size
        self._require(whole)
        if self.size > whole:
            raise self._damaged(f"{self.size - whole:,} bytes follow its end")
        statics = np.frombuffer(self._read(header.static_bytes, "its static fields"), "<f4")
        self.statics = statics.reshape(len(header.statics), 12 * header.source_nside**2)

    def records(self) -> Iterator[tuple[int, Code]]:
        """Yield each time with its code."""
        header = self.header
        for number in range(1, header.times + 1):
            block = self._read(header.record_bytes, f"time {number} of {header.times}")
            code = np.frombuffer(block, _DTYPES[header.precision], offset=_TIME.size)
            yield _TIME.unpack_from(block)[0], code.reshape(header.fields.size, header.numbers)

    def errors(self) -> Float[np.ndarray, "2 channel"]:
        """Each channel's mean square and largest error."""
        block = self._read(self.header.error_bytes, "its errors")
        return np.frombuffer(block, "<f8").reshape(2, -1)

    def _read(self, size: int, name: str) -> bytes:
        block = self._file.read(size)
        if self._file.read(_CHECKSUM.size) != _CHECKSUM.pack(zlib.crc32(block)):
            raise self._damaged(f"the checksum fails for {name}")
        return block

    def _require(self, size: int) -> None:
        if self.size < size:
            raise InputError(
                f"{self._path} is cut short: it has {self.size:,} bytes and needs at least "
                f"{size:,}.\nCopy it again, or compress the store again."
            )

    def _damaged(self, cause: str) -> InputError:
        return InputError(
            f"{self._path} is damaged: {cause}.\nCopy it again, or compress the store again."
        )


def _check_header(header: Header) -> None:
    """Raise ValueError unless each entry has its type, and each count is positive."""
    fields = header.fields
    counts = (header.nside, header.source_nside, header.times, header.numbers)
    texts = (header.model, header.made_by, header.calendar, *fields.variables, *header.statics)
    tables = (header.attrs, header.variable_attrs)
    if not (
        all(type(count) is int and 0 < count < 2**40 for count in (*counts, fields.size))
        and header.source_nside <= header.nside <= _FINEST_NSIDE
        and all(isinstance(text, str) for text in texts)
        and all(isinstance(level, int | float) for level in fields.levels)
        and all(isinstance(table, dict) for table in tables)
        and all(isinstance(table, dict) for table in header.variable_attrs.values())
    ):
        raise ValueError("an entry is out of range, or of the wrong type")


def _plain(value: Any) -> Any:
    """A NumPy value, as xarray gives some attributes, in a form that JSON takes."""
    return np.asarray(value).tolist()
