"""How tokens are cut into attention windows, and put back."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from jaxtyping import Array, Float, Int

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.grids.windows import WindowGrid
from pear_jax.layers.permutation import cell_shards, local_rows, permute_tokens
from pear_jax.shapes import check_shape


class Windows(Protocol):
    """A hashable windowing of tokens, in whatever layout a model keeps them."""

    def partition(self, x: Float[Array, "batch ... c"]) -> Float[Array, "batch window token c"]:
        """Shift the tokens, if these windows are shifted, and cut them into windows."""

    def merge(self, x: Float[Array, "batch window token c"]) -> Float[Array, "batch ... c"]:
        """Undo `partition`."""

    def labels(self) -> Int[Array, "window token"] | None:
        """The mask, if there is one: tokens attend only to tokens of equal label."""


@dataclass(frozen=True)
class NestedWindows:
    """PEAR's windows, on tokens in window order."""

    grid: WindowGrid
    shifted: bool

    def partition(self, x: Float[Array, "batch slot c"]) -> Float[Array, "batch window token c"]:
        if self.shifted:
            x = permute_tokens(x, self.grid.shifted_source)
        return x.reshape(x.shape[0], -1, self.grid.size, x.shape[-1])

    def merge(self, x: Float[Array, "batch window token c"]) -> Float[Array, "batch slot c"]:
        x = x.reshape(x.shape[0], -1, x.shape[-1])
        return permute_tokens(x, np.argsort(self.grid.shifted_source)) if self.shifted else x

    def labels(self) -> Int[Array, "window token"] | None:
        return local_rows(self.grid.shifted_labels) if self.shifted else None


@dataclass(frozen=True)
class HealpixWindows:
    """Attention windows of `window` consecutive nested cells, which form a square on the sphere.

    Tokens are (batch, cell, c), or (batch, level, cell, c) if `levels` is given. With an even
    number of levels, a window is two levels deep. The object is hashable, so `jit` can take it as a
    static argument.
    """

    grid: HealpixGrid
    _: KW_ONLY
    window: int = 64
    """Cells in a window: a power of 4, up to 4 nside²."""
    shifted: bool = False
    """Whether `partition` shifts the tokens first, so that windows straddle the unshifted ones."""
    levels: int | None = None
    flat_roll: bool = False
    """Shift as PEAR was published: spill from ring to ring, and mask the far south."""

    def __post_init__(self) -> None:
        if not isinstance(self.grid, HealpixGrid):
            raise InputError(f"`grid` is {self.grid}, but must be a HealpixGrid.")
        sizes = [4**power for power in range(self.grid.zoom + 2)]
        if self.window not in sizes:
            raise InputError(
                f"`window` is {self.window}, which does not tile {self.grid}.\n"
                f"Use one of {', '.join(map(str, sizes))}."
            )
        if self.levels is not None and self.levels < 1:
            raise InputError(f"`levels` is {self.levels}, but must be 1 or more, or None.")

    @property
    def size(self) -> int:
        """Tokens in a window, on all its levels."""
        return self._tables.size

    def shift(self, x: Float[Array, "batch ... c"]) -> Float[Array, "batch ... c"]:
        """Move tokens half a window's side west along their rings, as shifted windows do.

        Where windows are two levels deep, each level also takes the tokens of the next.
        """
        return self._from_slots(permute_tokens(self._to_slots(x), self._tables.shifted_source))

    def partition(self, x: Float[Array, "batch ... c"]) -> Float[Array, "batch window token c"]:
        """Shift the tokens, if these windows are shifted, and cut them into windows."""
        return self._windows.partition(self._to_slots(x))

    def merge(self, x: Float[Array, "batch window token c"]) -> Float[Array, "batch ... c"]:
        """Undo `partition`."""
        count = self._cells * self._tables.levels // self.size
        check_shape("x", x, "batch window token c", window=count, token=self.size)
        return self._from_slots(self._windows.merge(x))

    def labels(self) -> Int[Array, "window token"] | None:
        """The mask for `window_attention`, or None without a shift.

        Labels differ where the shift joins the last level to the first, or pole to pole.
        """
        return self._windows.labels()

    def check_tokens(self, x: Float[Array, "batch ... c"], width: int | None = None) -> None:
        """Refuse tokens that do not suit these windows, or do not have `width` channels."""
        axes = "batch cell c" if self.levels is None else "batch level cell c"
        check_shape("x", x, axes, level=self._tables.levels, cell=self._cells, c=width)

    @cached_property
    def _tables(self) -> WindowGrid:
        return WindowGrid.fitted(self.grid, self.levels or 1, self.window, flat_roll=self.flat_roll)

    @property
    def _windows(self) -> NestedWindows:
        return NestedWindows(self._tables, self.shifted)

    @property
    def _cells(self) -> int:
        """Those on this device, which must fill whole windows."""
        shards, count = cell_shards(), self.grid.size // self.window
        if count % shards:
            raise InputError(
                f"{count} windows do not divide over a `cell` axis of {shards} devices."
            )
        return self.grid.size // shards

    def _to_slots(self, x: Float[Array, "batch ... c"]) -> Float[Array, "batch slot c"]:
        self.check_tokens(x)
        return x if self.levels is None else to_window_order(x, self._tables)

    def _from_slots(self, x: Float[Array, "batch slot c"]) -> Float[Array, "batch ... c"]:
        return x if self.levels is None else from_window_order(x, self._tables)


def to_window_order(
    x: Float[Array, "batch level cell c"], grid: WindowGrid
) -> Float[Array, "batch slot c"]:
    """Flatten levels and cells so that the tokens of each unshifted window are consecutive."""
    batch, levels, _, width = x.shape
    return x.reshape(batch, levels, -1, grid.cells, width).swapaxes(1, 2).reshape(batch, -1, width)


def from_window_order(
    x: Float[Array, "batch slot c"], grid: WindowGrid
) -> Float[Array, "batch level cell c"]:
    """Undo `to_window_order`."""
    batch, _, width = x.shape
    blocks = x.reshape(batch, -1, grid.levels, grid.cells, width)
    return blocks.swapaxes(1, 2).reshape(batch, grid.levels, -1, width)
