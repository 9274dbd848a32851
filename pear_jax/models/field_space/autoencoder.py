"""What the three autoencoders have in common: which levels go in, and which are stored."""

import abc
from dataclasses import dataclass
from typing import ClassVar, Literal

from flax import nnx
from jaxtyping import Array, Float, Int

from pear_jax.errors import InputError
from pear_jax.grids import Grid, HealpixGrid
from pear_jax.layers.multiscale import Levels
from pear_jax.models.interface import ModelConfig

Ratio = Literal[16, 64, 256, 1024]


@dataclass(frozen=True)
class Zooms:
    """The paper's levels for zoom 8, moved to the input's zoom and kept from going below 0."""

    finest: int
    base: int
    code: int

    @classmethod
    def of(cls, grid: Grid, ratio: int) -> "Zooms":
        """The zooms of an autoencoder on `grid`, or an error if the grid is too coarse."""
        stages = ratio.bit_length() // 2  # The logarithm to base 4.
        if not isinstance(grid, HealpixGrid):
            raise InputError(f"autoencoders work on HEALPix, not on {grid}.\nIngest with --nside.")
        if grid.zoom < stages:
            raise InputError(
                f"a ratio of {ratio} needs nside {2**stages} or more, and the grid is {grid}.\n"
                "Lower model.ratio, or use a finer store."
            )
        return cls(grid.zoom, max(grid.zoom - (7 if stages == 5 else 5), 0), grid.zoom - stages)

    @property
    def inputs(self) -> tuple[int, ...]:
        """The levels that a field is split into."""
        return tuple(sorted({self.base, *range(self.finest - 2, self.finest + 1)}))

    def stored(self, base_level: bool = True) -> tuple[int, ...]:
        """The levels of the code."""
        return (self.base, self.code) if base_level and self.base < self.code else (self.code,)


@dataclass(frozen=True)
class AutoencoderConfig(ModelConfig):
    """The settings that all autoencoders have."""

    task: ClassVar[str] = "autoencoder"
    base_level: ClassVar[bool] = True
    """Whether the code has a base level beside its finest."""

    ratio: Ratio = 16
    """Cells per number in the code's finest level."""
    anomalies: bool = False
    """Encode the departure from the training times' mean, which the run keeps."""
    sampled_channels: int | None = None
    """Channels drawn for each example, which bounds the cost of a step; None takes all."""

    def __post_init__(self) -> None:
        if self.sampled_channels is not None:
            require_at_least(self, sampled_channels=1)


class Autoencoder(nnx.Module, abc.ABC):
    """Encodes and decodes each field alone, given which of the run's channels it is."""

    @abc.abstractmethod
    def encode(self, x: Float[Array, "field cell"], channels: Int[Array, "field"]) -> Levels:
        """The levels that are stored for each field."""

    @abc.abstractmethod
    def decode(self, code: Levels, channels: Int[Array, "field"]) -> Float[Array, "field cell"]:
        """Rebuild the fields from their codes."""

    def __call__(
        self, x: Float[Array, "field cell"], channels: Int[Array, "field"]
    ) -> Float[Array, "field cell"]:
        return self.decode(self.encode(x, channels), channels)


def require_at_least(config: ModelConfig, **minima: int) -> None:
    """Refuse a config in which one of these settings is below its minimum."""
    for name, minimum in minima.items():
        if (value := getattr(config, name)) < minimum:
            raise InputError(f"model.{name} is {value}.\nUse {minimum} or more.")
