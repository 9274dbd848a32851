"""SMgNO: a multigrid neural operator on the sphere, in the form that HMgNO gives it."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import PRNGKeyArray

from pear_jax.errors import InputError
from pear_jax.grids import Grid, LatLonGrid
from pear_jax.grids.harmonics import resolved_degree
from pear_jax.kernels import swap_axes
from pear_jax.layers.elementary import Linear, fan_in_normal, gelu
from pear_jax.layers.spherical import (
    DiscoConvolution,
    Features,
    PixelShuffle,
    SfnoBlock,
    SpectralConvolution,
    resample,
)
from pear_jax.models.channels import split_channels, stack_channels
from pear_jax.models.interface import ModelConfig, Signature, Surface, Upper


@dataclass(frozen=True)
class SmgnoConfig(ModelConfig):
    """SMgNO's sizes. The paper gives none, so these are ours."""

    width: int = 128
    cycles: int = 2
    """V-cycles, one after another."""
    coarsenings: int = 2
    """How often a V-cycle halves the grid."""
    blocks: int = 4
    """SFNO blocks on the coarsest grid."""

    def __post_init__(self) -> None:
        for name, least in (("width", 2), ("cycles", 1), ("coarsenings", 0), ("blocks", 1)):
            if getattr(self, name) < least:
                raise InputError(
                    f"the model's {name} is {getattr(self, name)}.\nUse {least} or more."
                )

    def build(self, signature: Signature, rngs: nnx.Rngs) -> "Smgno":
        return Smgno(self, signature, rngs)

    def inputs_after_surface(self, signature: Signature) -> int:
        return signature.upper_in * signature.levels

    def grids(self, grid: Grid) -> list[LatLonGrid]:
        """The grids from fine to coarse. A Gaussian one stands in if `grid` cannot be halved."""
        factor, rows = 2**self.coarsenings, resolved_degree(grid) + 1
        if rows < 2 * factor:
            raise InputError(
                f"the {grid} grid is too coarse to halve {self.coarsenings} times.\n"
                "Use a finer store, or lower the model's coarsenings."
            )
        if not isinstance(grid, LatLonGrid) or grid.rows % factor or grid.columns % factor:
            grid = LatLonGrid.gaussian(factor * math.ceil(rows / factor))
        grids = [grid]
        for _ in range(self.coarsenings):
            latitudes = np.reshape(grids[-1].latitudes, (-1, 2)).mean(axis=1)
            grids.append(LatLonGrid(tuple(latitudes.tolist()), grids[-1].columns // 2))
        return grids


def v_cycle(
    levels: Sequence[Any], solve: Callable[[Features, Features], Features], u: Features, f: Features
) -> Features:
    """Improve the solution `u` of A u = f. Each level has the operators of a `Level`."""
    if not levels:
        return solve(u, f)
    level, *coarser = levels
    u += level.smooth_down(f - level.system_down(u))
    residual = f - level.system_across(u)
    u += level.prolong(v_cycle(coarser, solve, level.project(u), level.restrict(residual)))
    return u + level.smooth_up(f - level.system_up(u))


class Level(nnx.Module):
    """The operators of one grid. As in MgNO, each use of an operator has weights of its own."""

    def __init__(self, fine: LatLonGrid, coarse: LatLonGrid, width: int, rngs: nnx.Rngs) -> None:
        self.system_down = SpectralConvolution(fine, width, rngs=rngs)
        self.smooth_down = SpectralConvolution(fine, width, rngs=rngs)
        self.system_across = SpectralConvolution(fine, width, rngs=rngs)
        self.project = DiscoConvolution(fine, coarse, width, rngs=rngs)
        self.restrict = DiscoConvolution(fine, coarse, width, rngs=rngs)
        self.prolong = PixelShuffle(coarse, width, rngs=rngs)
        self.system_up = SpectralConvolution(fine, width, rngs=rngs)
        self.smooth_up = SpectralConvolution(fine, width, rngs=rngs)


class MultigridLayer(nnx.Module):
    """One V-cycle beside a linear skip, then a GELU."""

    def __init__(self, config: SmgnoConfig, grids: Sequence[LatLonGrid], rngs: nnx.Rngs) -> None:
        width = config.width
        self.guess = Linear(width, width, init=fan_in_normal, rngs=rngs)
        self.levels = nnx.List(Level(*pair, width, rngs) for pair in itertools.pairwise(grids))
        self.blocks = nnx.List(SfnoBlock(grids[-1], width, rngs=rngs) for _ in range(config.blocks))
        self.skip = Linear(width, width, init=fan_in_normal, rngs=rngs)

    def __call__(self, x: Features) -> Features:
        return gelu(v_cycle(self.levels, self._solve, self.guess(x), x) + self.skip(x))

    def _solve(self, u: Features, f: Features) -> Features:
        x = u + f
        for block in self.blocks:
            x = block(x)
        return x


class Smgno(nnx.Module):
    """Lift the fields, pass them through V-cycles, and read the output off beside the inputs."""

    def __init__(self, config: SmgnoConfig, signature: Signature, rngs: nnx.Rngs) -> None:
        grids = config.grids(signature.grid)
        self.signature, self.working_grid = signature, grids[0]
        self.lift = Linear(signature.channels_in, config.width, init=fan_in_normal, rngs=rngs)
        self.layers = nnx.List(MultigridLayer(config, grids, rngs) for _ in range(config.cycles))
        self.head = Linear(
            config.width + signature.channels_in,
            signature.channels_out,
            init=nnx.initializers.normal(1e-3),
            rngs=rngs,
        )
        self.rematerialise = False

    def __call__(
        self, surface: Surface, upper: Upper, key: PRNGKeyArray | None = None
    ) -> tuple[Surface, Upper]:
        signature = self.signature
        signature.check_inputs(surface, upper)
        inputs = swap_axes(stack_channels(surface, upper))
        x = resample(self.lift(inputs), signature.grid, self.working_grid)
        apply = MultigridLayer.__call__
        if self.rematerialise:
            apply = jax.checkpoint(apply)
        for layer in self.layers:
            x = apply(layer, x)
        x = resample(x, self.working_grid, signature.grid)
        outputs = swap_axes(self.head(jnp.concatenate([x, inputs], axis=-1)))
        return split_channels(outputs, signature.surface_out, signature.levels)
