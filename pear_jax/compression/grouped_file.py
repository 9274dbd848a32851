"""Format 2: a header, an index, the static fields, and groups of times that each stand alone.

The index comes first and holds every group's checksum, so that a reader fetches only the groups it
wants, and a file that is damaged or cut short loses only the groups concerned.
"""

import dataclasses
import json
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pear_jax.compression.file_format import (
    CHECKSUM,
    MAGIC,
    PREAMBLE,
    check_description,
    checked,
    cut_short,
    damaged,
    json_value,
)
from pear_jax.data.fields import Fields
from pear_jax.data.times import Period
from pear_jax.storage import Location

VERSION = 2
_ENTRY = struct.Struct("<qqIQI")
_LONGEST_HEADER = 2**28
FINEST_NSIDE = 2**12
_LONGEST_GROUP = 2**10


@dataclass(frozen=True)
class GroupedHeader:
    """What a file of format 2 holds."""

    nside: int
    fields: Fields
    statics: tuple[str, ...]
    times: int
    groups: int
    max_error: list[float | None]
    rmse: list[float | None]
    """These two are what was asked for each channel. Decoding needs neither."""
    guided: list[int]
    """The channels that were predicted with the help of a run's mean state."""
    means: str
    """A hash of those means."""
    made_by: str
    """That run's name."""
    calendar: str
    simulated: bool
    attrs: dict[str, Any]
    variable_attrs: dict[str, dict[str, Any]]

    @property
    def source_bytes(self) -> int:
        """The values that went in, as float32."""
        return 4 * (self.times * self.fields.size + len(self.statics)) * 12 * self.nside**2

    @property
    def index_bytes(self) -> int:
        return _ENTRY.size * (1 + self.groups) + 8 * 2 * self.fields.size + CHECKSUM.size


class Block(NamedTuple):
    """The static fields or a group of times, as the index lists it."""

    period: Period
    times: int
    size: int
    checksum: int
    start: int


class GroupedWriter:
    """Writes the header and `statics`; then call `append` for each group, and `finish`."""

    def __init__(self, file: BinaryIO, header: GroupedHeader, statics: bytes) -> None:
        text = zlib.compress(json.dumps(dataclasses.asdict(header), default=json_value).encode(), 9)
        file.write(PREAMBLE.pack(MAGIC, VERSION, len(text)) + _with_checksum(text))
        self._file, self._index_start, self._index = file, file.tell(), bytearray()
        file.write(bytes(header.index_bytes))
        self._write(0, 0, 0, statics)

    def append(self, times: Int[np.ndarray, "time"], records: bytes) -> None:
        """Write a group: the steps between its times, then its channels' records."""
        steps = zlib.compress(np.diff(times).astype("<i8").tobytes())
        self._write(times[0], times[-1], times.size, steps + records)

    def finish(self, errors: Float[np.ndarray, "2 channel"]) -> None:
        """Fill in the index, with each channel's mean square and largest error."""
        self._file.seek(self._index_start)
        self._file.write(_with_checksum(bytes(self._index) + errors.astype("<f8").tobytes()))

    def _write(self, first: int, last: int, times: int, content: bytes) -> None:
        self._index += _ENTRY.pack(first, last, times, len(content), zlib.crc32(content))
        self._file.write(content)


class GroupedReader:
    """Opening reads `header`, `errors`, and the places of `statics` and `groups`, and no more."""

    def __init__(self, path: Location) -> None:
        self._path, self.size = path, path.stat().st_size
        length = PREAMBLE.unpack(read_range(path, 0, PREAMBLE.size))[2] + CHECKSUM.size
        text = self._part(PREAMBLE.size, length, "its header")
        try:
            record = json.loads(zlib.decompressobj().decompress(text, _LONGEST_HEADER))
            fields, statics = Fields.from_dict(record["fields"]), tuple(record["statics"])
            self.header = GroupedHeader(**(record | {"fields": fields, "statics": statics}))
            _check_header(self.header)
        except (ValueError, KeyError, TypeError, RecursionError, zlib.error) as error:
            raise damaged(path, f"its header cannot be read ({error})") from error

        index = self._part(PREAMBLE.size + length, self.header.index_bytes, "its index")
        entries = _ENTRY.size * (1 + self.header.groups)
        self.errors = np.frombuffer(index, "<f8", offset=entries).reshape(2, -1)
        blocks, start = [], PREAMBLE.size + length + self.header.index_bytes
        for first, last, times, size, checksum in _ENTRY.iter_unpack(index[:entries]):
            blocks.append(Block(Period(first, last), times, size, checksum, start))
            start += size
        self.statics, *self.groups = blocks
        if not all(0 < group.times <= _LONGEST_GROUP for group in self.groups):
            raise damaged(path, "its index is out of range")
        self.surplus = max(self.size - start, 0)
        """How many bytes follow the last group, where there should be none."""

    def content(self, block: Block) -> bytes:
        """A block's bytes, or a ValueError that says what is wrong with them."""
        if block.start + block.size > self.size:
            raise ValueError("the file is cut short before its end")
        content = read_range(self._path, block.start, block.size)
        if zlib.crc32(content) != block.checksum:
            raise ValueError("its checksum fails")
        return content

    def group(self, block: Block) -> tuple[Int[np.ndarray, "time"], bytes]:
        """A group's times and its channels' records, or a ValueError."""
        inflater = zlib.decompressobj()
        try:
            steps = np.frombuffer(inflater.decompress(self.content(block), 8 * block.times), "<i8")
        except zlib.error as error:
            raise ValueError("its times cannot be read") from error
        times = np.cumsum([block.period.start, *steps])
        if (times.size, times[-1]) != (block.times, block.period.end) or (steps <= 0).any():
            raise ValueError("its times are not those of the index")
        return times, inflater.unused_data

    def _part(self, start: int, size: int, name: str) -> bytes:
        if self.size < start + size:
            raise cut_short(self._path, self.size, start + size)
        return checked(read_range(self._path, start, size), self._path, name)


def read_range(path: Location, start: int, size: int) -> bytes:
    """Up to `size` bytes of a file, on a disk or in a bucket."""
    if not isinstance(path, Path):
        return path.read_bytes(start, start + size) if size else b""
    with path.open("rb") as file:
        file.seek(start)
        return file.read(size)


def _with_checksum(content: bytes) -> bytes:
    return content + CHECKSUM.pack(zlib.crc32(content))


def _check_header(header: GroupedHeader) -> None:
    """Raise ValueError unless each entry has its type, and lies in its range."""
    check_description(header, (header.nside, header.times, header.groups), [header.means])
    if (
        header.nside > FINEST_NSIDE
        or header.nside.bit_count() != 1
        or not all(type(one) is int and 0 <= one < header.fields.size for one in header.guided)
        or not set(header.fields.variables) <= set(header.variable_attrs)
    ):
        raise ValueError("an entry is out of range")
