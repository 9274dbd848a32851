"""GRIB files as single fields. No index file is written."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import eccodes
import numpy as np
from jaxtyping import Float

from pear_jax.errors import InputError

_BITMAP, _DATA = 6, 7
_EARLIER_BITMAP = 254
_MISSING = 3e38


class Address(NamedTuple):
    """Where a field lies: its message's bytes, and its number within the message."""

    offset: int
    length: int
    field: int


def scan(path: Path) -> Iterator[tuple[Address, int]]:
    """Each field's address and its ecCodes handle, which is valid until the next."""
    end = 0
    with path.open("rb") as file, path.open("rb") as raw:
        try:
            while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
                offset, length = (
                    eccodes.codes_get(handle, k, int) for k in ("offset", "totalLength")
                )
                eccodes.codes_release(handle)
                raw.seek(offset)
                for number, message in enumerate(_single_fields(raw.read(length))):
                    with _opened(message) as single:
                        yield Address(offset, length, number), single
                end = offset + length
            raw.seek(end)
            if b"GRIB".startswith(raw.read(4) or b"none"):
                raise eccodes.PrematureEndOfFileError("a message is cut short")
        except eccodes.CodesInternalError as error:
            raise InputError(
                f"{path} is a truncated or damaged GRIB file ({error}).\nDownload it again."
            ) from error


def read_values(path: Path, address: Address) -> Float[np.ndarray, "point"]:
    """Decode one field, with NaN where it is missing."""
    with path.open("rb") as file:
        file.seek(address.offset)
        message = list(_single_fields(file.read(address.length)))[address.field]
    with _opened(message) as handle:
        eccodes.codes_set(handle, "missingValue", _MISSING)
        values = eccodes.codes_get_values(handle).astype(np.float32)
        values[values > _MISSING / 2] = np.nan
        if key(handle, "alternativeRowScanning"):
            rows = values.reshape(
                -1, key(handle, "Nj" if key(handle, "jPointsAreConsecutive") else "Ni")
            )
            rows[1::2] = rows[1::2, ::-1].copy()
    return values


def key(handle: int, name: str, kind: type | None = None) -> Any:
    """The value of an ecCodes key, or None if the message lacks it."""
    return eccodes.codes_get(handle, name, kind) if eccodes.codes_is_defined(handle, name) else None


@contextmanager
def _opened(message: bytes) -> Iterator[int]:
    handle = eccodes.codes_new_from_message(message)
    try:
        yield handle
    finally:
        eccodes.codes_release(handle)


def _single_fields(message: bytes) -> Iterator[bytes]:
    """Split a message into one for each field.

    GRIB 2 may repeat its later sections, as NCEP does for u and v; ecCodes sees the first.
    """
    if message[7] != 2:
        yield message
        return
    sections: dict[int, bytes] = {}
    position, bitmap = 16, b""
    while position < len(message) - 4:
        length = max(int.from_bytes(message[position : position + 4]), 5)
        section = message[position : position + length]
        if section[4] == _BITMAP:
            section = bitmap if section[5] == _EARLIER_BITMAP else section
            bitmap = section if section[5] == 0 else bitmap
        sections[section[4]] = section
        position += length
        if section[4] == _DATA:
            body = b"".join(sections[number] for number in sorted(sections))
            yield message[:8] + (len(body) + 20).to_bytes(8) + body + b"7777"
