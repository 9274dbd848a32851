"""A group of times, to bytes and back: one record for each channel."""

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pear_jax.compression.predictive.decoder import decode
from pear_jax.compression.predictive.encoder import Tolerance, encode
from pear_jax.compression.predictive.geometry import Geometry, geometry
from pear_jax.compression.predictive.lattice import Lattice, lattice_for
from pear_jax.compression.predictive.sweep import Guides, Series
from pear_jax.grids import HealpixGrid

States = Float[np.ndarray, "time channel cell"]
Means = Sequence[Float[np.ndarray, "cell"] | None]
"""For each channel, a field that the decoder will be given too, or None."""

_EXACT = -(2**15)
"""In place of an exponent."""
_EXPONENTS = range(-200, 128)
_MOST_COMPANIONS = 3
_COMPANION_GAIN = 0.98
_LIKENESS_CELLS = 4096


class Target(NamedTuple):
    """The errors that one channel may have, in its units. With neither, it is kept exactly."""

    max_error: float | None = None
    rmse: float | None = None


class _Record(NamedTuple):
    """What precedes a channel's companions, exceptions and stream."""

    exponent: int
    offset: int
    lowest: int
    highest: int
    companions: int
    exception_bytes: int
    stream_bytes: int
    checksum: int
    """Of the decoded values."""


_RECORD = struct.Struct("<hqiiBIII")


def encode_group(
    grid: HealpixGrid, states: States, targets: Sequence[Target], means: Means
) -> tuple[bytes, Float[np.ndarray, "3 channel"]]:
    """The records, and each channel's sum of squared errors, largest error and finite values."""
    shape, records, errors = geometry(grid), [], []
    likeness = _likeness(shape, states)
    coded: list[Series] = []
    for channel, (target, mean) in enumerate(zip(targets, means, strict=True)):
        x = states[:, channel].take(shape.order, axis=1)
        lattice = lattice_for(x, min((error for error in target if error is not None), default=0))
        integers = lattice.integers(x)
        missed = lattice.misses(x, integers)
        skipped = missed if missed.any() else None
        kept = integers if skipped is None else integers[~missed]
        limits = (int(kept.min()), int(kept.max())) if kept.size else (0, 0)
        tolerance = Tolerance(0, None)
        if lattice.exponent is not None:
            tolerance = Tolerance(
                *(None if e is None else lattice.tolerance(e, limits) for e in target)
            )
        companions = _companions(likeness, channel)
        guides = _guides(shape, lattice, mean, [coded[other] for other in companions])
        stream, restored = encode(shape, integers, skipped, limits, guides, tolerance)
        coded.append(restored)

        values, exceptions = lattice.values(restored), b""
        if skipped is not None:
            values[missed], exceptions = x[missed], _packed(missed, x[missed])
        exponent = _EXACT if lattice.exponent is None else lattice.exponent
        sizes = len(companions), len(exceptions), len(stream)
        record = _RECORD.pack(exponent, lattice.offset, *limits, *sizes, _checksum(values))
        records += [record, np.array(companions, "<u4").tobytes(), exceptions, stream]
        errors.append(_errors(x, values))
    return b"".join(records), np.array(errors).T


def decode_group(grid: HealpixGrid, content: bytes, length: int, means: Means) -> States:
    """The states of `length` times. Records that no encoder made raise a ValueError."""
    shape, place = geometry(grid), 0
    states, nested = np.empty((length, len(means), grid.size), np.float32), np.argsort(shape.order)

    def take(size: int) -> bytes:
        nonlocal place
        place += size
        if place > len(content):
            raise ValueError("a record is cut short")
        return content[place - size : place]

    coded: list[Series] = []
    for channel, mean in enumerate(means):
        record = _Record(*_RECORD.unpack(take(_RECORD.size)))
        companions = np.frombuffer(take(4 * record.companions), "<u4")
        exceptions, stream = take(record.exception_bytes), take(record.stream_bytes)
        exact = record.exponent == _EXACT
        if (companions >= channel).any() or not (exact or record.exponent in _EXPONENTS):
            raise ValueError("a record is out of range")
        lattice = Lattice(None if exact else record.exponent, record.offset)
        guides = _guides(shape, lattice, mean, [coded[other] for other in companions])
        coded.append(decode(shape, stream, length, (record.lowest, record.highest), guides))
        values = lattice.values(coded[-1])
        if exceptions:
            _restore_exceptions(values, exceptions)
        if _checksum(values) != record.checksum:
            raise ValueError("it decodes to other values than were written")
        states[:, channel] = values.take(nested, axis=1)
    return states


def _guides(
    shape: Geometry, lattice: Lattice, mean: np.ndarray | None, companions: list[Series]
) -> Guides:
    return Guides(None if mean is None else lattice.integers(mean[shape.order]), companions)


def _checksum(values: Float[np.ndarray, "time cell"]) -> int:
    return zlib.crc32(np.ascontiguousarray(values, "<f4").data)


def _errors(x: np.ndarray, restored: np.ndarray) -> tuple[float, float, int]:
    finite = np.isfinite(x)
    if not finite.all():
        x, restored = x[finite], restored[finite]
    errors = np.abs(np.subtract(restored, x, dtype=np.float64)).ravel()
    return errors @ errors, errors.max(initial=0), errors.size


def _packed(missed: Bool[np.ndarray, "time cell"], values: Float[np.ndarray, "value"]) -> bytes:
    """A mask such as land's seldom changes, so each time's is stored as its change."""
    changes = np.diff(missed, axis=0, prepend=False)
    return zlib.compress(np.packbits(changes).tobytes() + values.astype("<f4").tobytes())


def _restore_exceptions(values: Float[np.ndarray, "time cell"], packed: bytes) -> None:
    mask_bytes = -(-values.size // 8)
    try:
        content = zlib.decompressobj().decompress(packed, mask_bytes + 4 * values.size)
    except zlib.error as error:
        raise ValueError("its exceptions cannot be read") from error
    changes = np.unpackbits(np.frombuffer(content, np.uint8, mask_bytes), count=values.size)
    missed = np.logical_xor.accumulate(changes.reshape(values.shape).astype(bool))
    values[missed] = np.frombuffer(content, "<f4", offset=mask_bytes)


def _likeness(shape: Geometry, states: States) -> Float[np.ndarray, "channel channel"]:
    """The correlations of the channels' fine details, as they change over one step of time."""
    if states.shape[1] == 1:
        return np.ones((1, 1))
    middle, finest = len(states) // 2, shape.passes[-1]
    rows = np.s_[:: (finest.cells.stop - finest.cells.start) // _LIKENESS_CELLS | 1]
    stencil = finest.smooth.matrix[rows] / finest.smooth.matrix[[0]].sum().clip(1)
    with np.errstate(invalid="ignore"):
        x = states[middle].astype(float) - (states[middle - 1] if middle else 0)
    x = np.nan_to_num(x, posinf=0, neginf=0)[:, shape.order].T
    details = x[finest.cells][rows] - stencil @ x[: stencil.shape[1]]
    details /= np.maximum(np.linalg.norm(details, axis=0), 1e-150)
    return details.T @ details


def _companions(likeness: Float[np.ndarray, "channel channel"], channel: int) -> list[int]:
    """The earlier channels that explain most of this one, the best first."""
    # The added diagonal stands for the rounding errors of the coded channels.
    left = likeness[: channel + 1, : channel + 1] + 0.01 * np.eye(channel + 1)
    chosen: list[int] = []
    while len(chosen) < min(channel, _MOST_COMPANIONS):
        explained = left[-1, :-1] ** 2 / np.maximum(left.diagonal()[:-1], 1e-6)
        best = int(explained.argmax())
        if explained[best] <= (1 - _COMPANION_GAIN) * left[-1, -1]:
            break
        chosen.append(best)
        left = left - np.outer(left[best], left[best]) / left[best, best]
    return chosen
