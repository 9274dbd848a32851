"""Pangu's windows and position bias, on tokens in levels, rows and columns."""

import itertools
import math
from dataclasses import dataclass
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from pear_jax.layers.elementary import small_normal

Shape = tuple[int, int, int]
_AXES = (1, 2, 3)
_Boxed = TypeVar("_Boxed", Array, np.ndarray)


def pad_evenly(x: Array, multiples: dict[int, int]) -> Array:
    """Put zeros on both sides of each given axis, until its length is a multiple."""
    missing = [-length % multiples.get(axis, 1) for axis, length in enumerate(x.shape)]
    return jnp.pad(x, [(count // 2, count - count // 2) for count in missing])


def crop_evenly(x: Array, lengths: dict[int, int]) -> Array:
    """Undo `pad_evenly`."""
    middle = []
    for axis, length in enumerate(x.shape):
        kept = lengths.get(axis, length)
        start = (length - kept) // 2
        middle.append(slice(start, start + kept))
    return x[tuple(middle)]


@dataclass(frozen=True)
class LatLonWindows:
    """Boxes of `window` tokens on a zero-padded grid of `shape`, maybe shifted by half a box."""

    shape: Shape
    window: Shape
    shifted: bool

    @property
    def counts(self) -> tuple[int, ...]:
        """Windows along each axis."""
        return tuple(math.ceil(n / size) for n, size in zip(self.shape, self.window, strict=True))

    @property
    def shift(self) -> tuple[int, ...]:
        return tuple(size // 2 * self.shifted for size in self.window)

    def partition(
        self, x: Float[Array, "batch level row column c"]
    ) -> Float[Array, "batch window token c"]:
        x = pad_evenly(x, dict(zip(_AXES, self.window, strict=True)))
        return self._cut(jnp.roll(x, [-shift for shift in self.shift], _AXES))

    def merge(
        self, x: Float[Array, "batch window token c"]
    ) -> Float[Array, "batch level row column c"]:
        batch, width = len(x), x.shape[-1]
        x = x.reshape(batch, *self.counts, *self.window, width).transpose(0, 1, 4, 2, 5, 3, 6, 7)
        x = jnp.roll(x.reshape(batch, *self._padded, width), self.shift, _AXES)
        return crop_evenly(x, dict(zip(_AXES, self.shape, strict=True)))

    def labels(self) -> Int[Array, "window token"] | None:
        """Labels that part what the shift joins: the top and the ground, and the two poles.

        Longitude needs none, as it really is a circle.
        """
        if not self.shifted:
            return None
        level, row, _ = np.indices(self._padded)
        wrapped = 2 * (level >= self._padded[0] - self.shift[0])
        wrapped += row >= self._padded[1] - self.shift[1]
        return jnp.asarray(self._cut(wrapped[None, ..., None])[0, ..., 0], jnp.int32)

    @property
    def _padded(self) -> tuple[int, ...]:
        return tuple(np.multiply(self.counts, self.window).tolist())

    def _cut(self, x: _Boxed) -> _Boxed:
        """From (batch, level, row, column, c) to (batch, window, token, c)."""
        batch, width = len(x), x.shape[-1]
        boxes = itertools.chain(*zip(self.counts, self.window, strict=True))
        x = x.reshape(batch, *boxes, width).transpose(0, 1, 3, 5, 2, 4, 6, 7)
        return x.reshape(batch, -1, math.prod(self.window), width)


class EarthBias(nnx.Module):
    """Scores that are absolute in level and latitude, and relative in longitude.

    Cells shrink towards the poles, so each row of windows needs a table of its own.
    """

    def __init__(self, heads: int, windows: LatLonWindows, *, rngs: nnx.Rngs) -> None:
        levels, rows, self.columns = windows.window
        groups, places = math.prod(windows.counts[:2]), levels * rows
        shape = (groups, heads, places, places, 2 * self.columns - 1)
        self.table = nnx.Param(small_normal(rngs.params(), shape))

    def __call__(self) -> Float[Array, "group head token token"]:
        table, columns = self.table[...], self.columns
        # Slices, because a gather's gradient would be a slow scatter.
        by_query = [table[..., columns - 1 - i : 2 * columns - 1 - i] for i in range(columns)]
        tokens = table.shape[2] * columns
        return jnp.stack(by_query, axis=3).reshape(*table.shape[:2], tokens, tokens)


def to_tiles(
    x: Float[Array, "batch level row column c"], side: int
) -> Float[Array, "batch level cell c"]:
    """Flatten rows and columns so that each `side` x `side` tile is consecutive, as on HEALPix."""
    x = pad_evenly(x, {2: side, 3: side})
    batch, levels, rows, _, width = x.shape
    x = x.reshape(batch, levels, rows // side, side, -1, side, width).swapaxes(3, 4)
    return x.reshape(batch, levels, -1, width)


def from_tiles(
    x: Float[Array, "batch level cell c"], side: int, rows: int, columns: int
) -> Float[Array, "batch level row column c"]:
    """Undo `to_tiles`."""
    batch, levels, _, width = x.shape
    tiles = math.ceil(rows / side)
    x = x.reshape(batch, levels, tiles, -1, side, side, width).swapaxes(3, 4)
    return crop_evenly(x.reshape(batch, levels, tiles * side, -1, width), {2: rows, 3: columns})
