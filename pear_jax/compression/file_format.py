"""Format 1 of the compressed file, which holds codes, and the preamble that every format shares.

Blocks follow it that each end in their CRC-32: a JSON header, the static fields, one record per
time, and the errors. The header fixes every size, so a cut file is noticed before any decoding.
"""

import dataclasses
import json
import struct
import zlib
from collections.abc import Iterator, Sequence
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
NEWEST_VERSION = 2
MAGIC = b"\x89PEARFS\n"
PREAMBLE = struct.Struct("<8sII")
"""The magic bytes, the format version and the header's length."""
_FINEST_NSIDE = 2**20
_TIME = struct.Struct("<q")
CHECKSUM = struct.Struct("<I")
_FIX = "Copy it again, or compress the store again."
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
        text = json.dumps(dataclasses.asdict(header), default=json_value).encode()
        file.write(PREAMBLE.pack(MAGIC, FORMAT_VERSION, len(text)))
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
        self._file.write(block + CHECKSUM.pack(zlib.crc32(block)))


class FileReader:
    """Reads in the file's order: opening gives `header` and `statics`, then `records`, `errors`."""

    def __init__(self, file: BinaryIO, path: Location) -> None:
        self._file, self._path, self.size = file, path, path.stat().st_size
        preamble = file.read(PREAMBLE.size)
        if (version := version_of(preamble, path)) != FORMAT_VERSION:
            raise InputError(f"{path} is of format {version}.\nOpen it with `pear decompress`.")
        length = PREAMBLE.unpack(preamble)[2]
        self._require(file.tell() + length + CHECKSUM.size)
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
            raise damaged(path, f"its header cannot be read ({error})") from error
        whole = file.tell() + blocks + (header.times + 2) * CHECKSUM.size
        self._require(whole)
        if self.size > whole:
            raise damaged(path, f"{self.size - whole:,} bytes follow its end")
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
        return checked(self._file.read(size + CHECKSUM.size), self._path, name)

    def _require(self, size: int) -> None:
        if self.size < size:
            raise cut_short(self._path, self.size, size)


def version_of(preamble: bytes, path: Location) -> int:
    """The format of the file that starts so, or an error if it is none that can be read."""
    if not MAGIC.startswith(preamble[: len(MAGIC)]):
        raise InputError(f"{path} is not a compressed file.\nMake one with `pear compress`.")
    if len(preamble) < PREAMBLE.size:
        raise cut_short(path, len(preamble), PREAMBLE.size)
    version = PREAMBLE.unpack(preamble)[1]
    if not version:
        raise damaged(path, "its format is 0")
    if version > NEWEST_VERSION:
        raise InputError(
            f"{path} is a compressed file of format {version}, and this version reads up to "
            f"{NEWEST_VERSION}.\nUpgrade pear-jax."
        )
    return version


def checked(block: bytes, path: Location, name: str) -> bytes:
    """A block without the checksum at its end, or an error if that fails."""
    content = block[: -CHECKSUM.size]
    if block[-CHECKSUM.size :] != CHECKSUM.pack(zlib.crc32(content)):
        raise damaged(path, f"the checksum fails for {name}")
    return content


def cut_short(path: Location, size: int, needed: int) -> InputError:
    """The error for a file that ends too soon."""
    return InputError(
        f"{path} is cut short: it has {size:,} bytes and needs at least {needed:,}.\n{_FIX}"
    )


def damaged(path: Location, cause: str, fix: str = _FIX) -> InputError:
    """The error for a file that is not as it was written."""
    return InputError(f"{path} is damaged: {cause}.\n{fix}")


def _check_header(header: Header) -> None:
    counts = (header.nside, header.source_nside, header.times, header.numbers)
    check_description(header, counts, [header.model])
    if not header.source_nside <= header.nside <= _FINEST_NSIDE:
        raise ValueError("its nside is out of range")


def check_description(header: Any, counts: Sequence[int], texts: Sequence[str]) -> None:
    """Raise ValueError unless `counts` are positive, and the entries of every format are typed."""
    fields = header.fields
    texts = (*texts, header.made_by, header.calendar, *fields.variables, *header.statics)
    tables = (header.attrs, header.variable_attrs)
    if not (
        all(type(count) is int and 0 < count < 2**40 for count in (*counts, fields.size))
        and all(isinstance(text, str) for text in texts)
        and all(isinstance(level, int | float) for level in fields.levels)
        and all(isinstance(table, dict) for table in tables)
        and all(isinstance(table, dict) for table in header.variable_attrs.values())
    ):
        raise ValueError("an entry is out of range, or of the wrong type")


def json_value(value: Any) -> Any:
    """A NumPy value, as xarray gives some attributes, in a form that JSON takes."""
    return np.asarray(value).tolist()
