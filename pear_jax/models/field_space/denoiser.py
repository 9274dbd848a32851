"""The network that denoises a window of compressed fields."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float, Int

from pear_jax.errors import InputError
from pear_jax.layers.elementary import Linear, Mlp, fan_in_normal
from pear_jax.layers.field_space_attention import (
    EMBEDDING,
    TOKEN_AXIS,
    BlockSize,
    FieldSpaceStack,
    GridEmbedding,
)
from pear_jax.layers.multiscale import cells_at, join_levels, split_levels, to_zoom
from pear_jax.layers.overlap import Fitted
from pear_jax.layers.space_time_filter import SpaceTimeFilter
from pear_jax.models.field_space.autoencoder import Ratio, Zooms, require_at_least
from pear_jax.models.field_space.schedule import STEPS
from pear_jax.models.interface import ModelConfig, Signature

Window = Float[Array, "batch channel time number"]
"""Codes with their levels side by side, the base first."""

_CHANNEL_AXIS, _TIME_AXIS = 1, 2
_TOKEN_SPAN = 2
_FINEST_FILTERED_ZOOM = 4
_LONGEST_STEP_PERIOD = 1e4


@dataclass(frozen=True)
class DiffusionConfig(ModelConfig):
    """The denoiser's settings, and the autoencoder whose codes it learns."""

    task: ClassVar[str] = "diffusion"

    autoencoder: str | None = None
    """The run whose codes are learned. It is copied into this one."""
    ratio: Ratio = 64
    """The autoencoder's."""
    base_level: bool = True
    """Whether the autoencoder stores one, as all but `healpix_autoencoder` do."""
    blocks: BlockSize = field(default_factory=lambda: BlockSize(width=256, hidden=256))
    depth: int = 4
    window: int = 8
    """Times that are denoised together."""
    context: int = 2
    """Times that a window takes over, clean, from the one before it."""
    calendar_periods: tuple[float, ...] = (1, 7, 30.4375, 365.25)
    """In days."""
    filter_degree: int = 0
    """Above 0, codes are whitened in space and a linear filter helps. The paper has neither."""

    def __post_init__(self) -> None:
        require_at_least(self, depth=0, context=1, window=self.context + 1, filter_degree=0)
        if not self.calendar_periods or not all(period > 0 for period in self.calendar_periods):
            raise InputError("model.calendar_periods needs positive days.\nUse, say, 1,365.25.")

    def build(self, signature: Signature, rngs: nnx.Rngs) -> "Denoiser":
        zooms = Zooms.of(signature.grid, self.ratio).stored(self.base_level)
        if self.filter_degree and zooms[-1] > _FINEST_FILTERED_ZOOM:
            raise InputError(
                f"the filter's dense matrices are too large for a code at zoom {zooms[-1]}.\n"
                "Set model.filter_degree=0, or use an autoencoder of a higher ratio."
            )
        return Denoiser(self, zooms, signature.channels_out, rngs)


class Denoiser(nnx.Module):
    """Predicts the velocity of standardised codes."""

    def __init__(
        self, config: DiffusionConfig, zooms: tuple[int, ...], channels: int, rngs: nnx.Rngs
    ) -> None:
        self.zooms, self.context = zooms, config.context
        token_zoom = max(zooms[-1] - _TOKEN_SPAN, 0)
        shape = channels, 1, sum(map(cells_at, zooms))
        self.centre, self.scale = Fitted(jnp.zeros(shape)), Fitted(jnp.ones(shape))
        self.grid = GridEmbedding(token_zoom, channels)
        self.places = nnx.Param(jax.random.normal(rngs.params(), (2, config.window, EMBEDDING)) / 2)
        self.step_layers = nnx.List(
            [Linear(EMBEDDING, EMBEDDING, init=fan_in_normal, rngs=rngs) for _ in range(2)]
        )
        self.calendar = Linear(
            2 * len(config.calendar_periods), EMBEDDING, init=fan_in_normal, rngs=rngs
        )
        self.calendar_mlp = Mlp(EMBEDDING, EMBEDDING, rngs=rngs)
        degree = config.filter_degree
        self.filter = (
            SpaceTimeFilter(zooms[-1], channels, config.window, degree) if degree else None
        )
        axes = (TOKEN_AXIS, _TIME_AXIS, *([_CHANNEL_AXIS] if channels > 1 else []))
        self.stack = FieldSpaceStack(
            zooms, token_zoom, config.depth, config.blocks, rngs=rngs, axes=axes
        )

    def __call__(
        self,
        x: Window,
        step: Int[Array, "batch"],
        phases: Float[Array, "batch time period"],
        continued: Int[Array, "batch"],
    ) -> Window:
        """The velocity of noisy codes at diffusion `step`.

        `phases` are in turns. Where `continued` is 1, the first `context` times are clean.
        """
        x = x.astype(self.places.dtype)
        times = self._time_embedding(step, phases, continued)
        embedding = self.grid(jnp.arange(x.shape[1]))[:, None] + times[:, None, :, None]
        levels = split_levels(x, self.zooms)
        if self.filter:
            levels[self.zooms[-1]] += self.filter(levels[self.zooms[-1]], step / STEPS, continued)
        return join_levels(self.stack(levels, embedding)) - x

    def clean_times(self, continued: Int[Array, "batch"]) -> Bool[Array, "batch time"]:
        """Which of a window's times are given, and not denoised."""
        return jnp.arange(self.places.shape[1]) < self.context * continued[:, None]

    def standardise(self, codes: Window) -> Window:
        """Scale codes to zero mean and unit variance, and whiten them if there is a filter."""
        x = (self._summed(codes) - self.centre[...]) / self.scale[...]
        return self._on_top(self.filter.whiten, x) if self.filter else x

    def restore(self, x: Window) -> Window:
        """Undo `standardise`."""
        x = self._on_top(self.filter.colour, x) if self.filter else x
        levels = split_levels(x * self.scale[...] + self.centre[...], self.zooms)
        if len(self.zooms) > 1:
            base, top = self.zooms
            levels[base] += to_zoom(levels[top], base)
            levels[top] -= to_zoom(levels[base], top)
        return join_levels(levels)

    def fit_scaling(self, codes: Float[np.ndarray, "channel time number"]) -> None:
        """Measure what `standardise` needs."""
        summed = self._summed(jnp.asarray(codes))
        deviation = summed.std(axis=1, keepdims=True)
        self.centre[...] = summed.mean(axis=1, keepdims=True)
        self.scale[...] = jnp.maximum(deviation, 1e-3 * deviation.max(-1, keepdims=True) + 1e-12)
        if self.filter:
            standard = (summed - self.centre[...]) / self.scale[...]
            self.filter.fit(np.asarray(standard)[..., -cells_at(self.zooms[-1]) :])

    def _on_top(self, function: Callable[[Array], Array], x: Window) -> Window:
        levels, top = split_levels(x, self.zooms), self.zooms[-1]
        return join_levels(levels | {top: function(levels[top])})

    def _summed(self, codes: Window) -> Window:
        """The levels' sum, which has no seams between base cells, and what the base adds to it."""
        levels = split_levels(codes, self.zooms)
        if len(self.zooms) > 1:
            base, top = self.zooms
            levels[top] += to_zoom(levels[base], top)
            levels[base] -= to_zoom(levels[top], base)
        return join_levels(levels)

    def _time_embedding(
        self, step: Array, phases: Array, continued: Array
    ) -> Float[Array, "batch time 64"]:
        dtype = self.places.dtype
        rates = _LONGEST_STEP_PERIOD ** -np.linspace(0, 1, EMBEDDING // 2, endpoint=False)
        first, second = self.step_layers
        noise = second(jax.nn.silu(first(_waves(step[:, None] * rates).astype(dtype))))
        calendar = self.calendar_mlp(self.calendar(_waves(2 * np.pi * phases).astype(dtype)))
        return noise[:, None] + calendar + self.places[...][continued]


def _waves(angles: Float[Array, "*batch n"]) -> Float[Array, "*batch 2*n"]:
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], axis=-1)
