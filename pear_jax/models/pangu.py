"""Pangu-Weather (Bi et al., 2023) on a latitude-longitude grid, as the PEAR paper's baseline."""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from pear_jax.errors import InputError
from pear_jax.grids import LatLonGrid
from pear_jax.layers.latlon_windows import EarthBias, LatLonWindows, Shape, from_tiles, to_tiles
from pear_jax.layers.patches import Downsample, Upsample
from pear_jax.layers.transformer import Block, BlockSequence
from pear_jax.models.interface import ModelConfig, Signature, Surface, Upper
from pear_jax.models.patched import PatchedModel, check_sizes


@dataclass(frozen=True)
class PanguConfig(ModelConfig):
    """Pangu's settings. The defaults are the baseline of the PEAR paper."""

    random_in_training: ClassVar[bool] = True

    width: int = 48
    """Channels of a fine token; a coarse one has twice as many."""
    depths: tuple[int, int, int] = (2, 12, 2)
    """Blocks before, inside and after the coarse part."""
    heads: int = 6
    """Heads of a fine block; a coarse one has twice as many."""
    patch: int = 4
    """Rows, and columns, per token."""
    window: tuple[int, int, int] = (2, 6, 12)
    """Token levels, rows and columns per window."""
    drop_rate: float = 0.2
    """Stochastic depth, which rises from 0 in the outermost blocks to this in the innermost."""
    constants: int = 3
    """Surface inputs that the authors hold at zero. Geography comes in as a forcing."""

    def __post_init__(self) -> None:
        check_sizes(self.width, self.heads, self.depths)
        for name, least in (("patch", 1), ("window", 1), ("constants", 0)):
            if np.min(getattr(self, name)) < least:
                raise InputError(f"model.{name} is {getattr(self, name)}.\nUse {least} or more.")
        if not 0 <= self.drop_rate < 1:
            raise InputError(f"model.drop_rate is {self.drop_rate}.\nUse a share below 1.")

    def build(self, signature: Signature, rngs: nnx.Rngs) -> "Pangu":
        return Pangu(self, signature, rngs)

    def drop_rates(self) -> list[list[float]]:
        """Each part's rates. They rise on the way down, and the way up repeats them."""
        before, inside, after = self.depths
        outer, half = max(before, after), math.ceil(inside / 2)
        rates = np.linspace(0, self.drop_rate, outer + half).tolist()
        inner_twice = rates[outer:] + rates[outer:]
        return [rates[:before], inner_twice[:inside], rates[:after]]

    def stage(self, shape: Shape, scale: int, rates: list[float], rngs: nnx.Rngs) -> BlockSequence:
        """A block for each of `rates`, `scale` times as wide as the fine ones."""
        window = (min(self.window[0], shape[0]), *self.window[1:])
        width, heads = scale * self.width, scale * self.heads
        blocks = []
        for index, rate in enumerate(rates):
            windows = LatLonWindows(shape, window, shifted=index % 2 == 1)
            bias = EarthBias(heads, windows, rngs=rngs)
            blocks.append(
                Block(width, heads, windows, bias, pre_norm=True, drop_rate=rate, rngs=rngs)
            )
        return BlockSequence(blocks)


class Pangu(PatchedModel):
    """PEAR's U shape, on rectangular patches and windows."""

    def __init__(self, config: PanguConfig, signature: Signature, rngs: nnx.Rngs) -> None:
        if not isinstance(signature.grid, LatLonGrid):
            raise InputError(
                f"Pangu needs a latitude-longitude grid, not {signature.grid}.\n"
                "Make the store with `pear ingest --grid 157x314`."
            )
        self.signature, self.patch = signature, config.patch
        self.constants = config.constants if signature.surface_in else 0
        embedded = dataclasses.replace(signature, surface_in=signature.surface_in + self.constants)
        super().__init__(embedded, config.patch**2, config.width, False, rngs)

        rows, columns = (math.ceil(length / config.patch) for length in signature.grid.shape)
        self.fine = fine = (self.token_levels, rows, columns)
        self.coarse = coarse = (self.token_levels, math.ceil(rows / 2), math.ceil(columns / 2))
        before, inside, after = config.drop_rates()
        self.encoder = config.stage(fine, 1, before, rngs)
        self.down = Downsample(config.width, rngs=rngs)
        self.processor = config.stage(coarse, 2, inside, rngs)
        self.up = Upsample(config.width, rngs=rngs)
        self.decoder = config.stage(fine, 1, after, rngs)

    def __call__(
        self, surface: Surface, upper: Upper, key: PRNGKeyArray | None = None
    ) -> tuple[Surface, Upper]:
        self.signature.check_inputs(surface, upper)
        keys = [None] * 3 if key is None else list(jax.random.split(key, 3))
        if self.constants and surface is not None:
            surface = jnp.pad(surface, ((0, 0), (self.constants, 0), (0, 0)))
        x = self.embed(*jax.tree.map(self._in_tiles, (surface, upper)))
        skip = self.encoder(_unflatten(x, self.fine), keys[0])
        x = self.processor(_unflatten(self.down(to_tiles(skip, 2)), self.coarse), keys[1])
        x = self.decoder(from_tiles(self.up(_flatten(x)), 2, *self.fine[1:]), keys[2])
        outputs = self.recover(_flatten(jnp.concatenate([skip, x], axis=-1)))
        return jax.tree.map(self._in_rows, outputs)

    def _in_tiles(self, x: Float[Array, "batch ... cell"]) -> Float[Array, "batch ... padded"]:
        images = x.reshape(len(x), -1, *self.signature.grid.shape, 1)
        return to_tiles(images, self.patch).reshape(*x.shape[:-1], -1)

    def _in_rows(self, x: Float[Array, "batch ... padded"]) -> Float[Array, "batch ... cell"]:
        tiles = x.reshape(len(x), -1, x.shape[-1], 1)
        return from_tiles(tiles, self.patch, *self.signature.grid.shape).reshape(*x.shape[:-1], -1)


def _flatten(x: Float[Array, "batch level row column c"]) -> Float[Array, "batch level token c"]:
    return x.reshape(*x.shape[:2], -1, x.shape[-1])


def _unflatten(
    x: Float[Array, "batch level token c"], shape: Shape
) -> Float[Array, "batch level row column c"]:
    return x.reshape(len(x), *shape, -1)
