"""How tokens are cut into attention windows, and put back."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Array, Float, Int

from pear_jax.grids.windows import WindowGrid
from pear_jax.layers.permutation import local_rows, permute_tokens


class Windows(Protocol):
    """A hashable windowing of tokens, in whatever layout a model keeps them."""

    def partition(self, x: Float[Array, "batch ... c"]) -> Float[Array, "batch window token c"]: ...

    def merge(self, x: Float[Array, "batch window token c"]) -> Float[Array, "batch ... c"]: ...

    def labels(self) -> Int[Array, "window token"] | None:
        """Tokens attend only to tokens of equal label."""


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


def to_window_order(
    x: Float[Array, "batch level cell c"], grid: WindowGrid
) -> Float[Array, "batch slot c"]:
    batch, levels, _, width = x.shape
    return x.reshape(batch, levels, -1, grid.cells, width).swapaxes(1, 2).reshape(batch, -1, width)


def from_window_order(
    x: Float[Array, "batch slot c"], grid: WindowGrid
) -> Float[Array, "batch level cell c"]:
    batch, _, width = x.shape
    blocks = x.reshape(batch, -1, grid.levels, grid.cells, width)
    return blocks.swapaxes(1, 2).reshape(batch, grid.levels, -1, width)
