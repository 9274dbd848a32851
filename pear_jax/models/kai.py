"""KAI: InceptionNeXt blocks at full resolution on a latitude-longitude grid (arXiv:2507.10893)."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import PRNGKeyArray

from pear_jax.errors import InputError
from pear_jax.grids import Grid, LatLonGrid
from pear_jax.kernels import linear, mlp
from pear_jax.kernels.convolution import Images
from pear_jax.layers.elementary import LayerNorm, Linear, gelu
from pear_jax.layers.geocyclic import (
    Convolution,
    Padding,
    coarsen,
    refine,
    side_by_side,
    truncated_normal,
)
from pear_jax.layers.transformer import BlockSequence
from pear_jax.models.cell_features import from_cell_features, to_cell_features
from pear_jax.models.interface import ModelConfig, Signature, Surface, Upper

_BRANCH_SHARE = 8
_EPSILON = 1e-6


@dataclass(frozen=True)
class KaiConfig(ModelConfig):
    """KAI's settings. The defaults are the published model; the last five are its ablations."""

    widths: tuple[int, ...] = (48, 96, 192, 288)
    depths: tuple[int, ...] = (3, 3, 15, 3)
    band: int = 11
    """Length of the zonal and the meridional kernel."""
    layer_scale: float = 1e-6
    """The first weight of each block's update."""
    padding: Literal["geocyclic", "zeros"] = "geocyclic"
    activation: Literal["gelu", "leaky_relu"] = "gelu"
    downsample: bool = False
    """Halve the resolution between stages, and interpolate back before the head."""
    channel_mixer: Literal["pointwise", "mlp", "conv_mlp"] = "pointwise"
    """An inverted bottleneck; two layers that do not widen; or the first with a 3 x 3 inside."""
    head: Literal["dense", "separable"] = "dense"

    def __post_init__(self) -> None:
        if not self.widths or len(self.widths) != len(self.depths):
            raise InputError(
                f"model.widths has {len(self.widths)} stages and model.depths {len(self.depths)}.\n"
                "Give one width and one depth for each stage."
            )
        if min(self.widths) < _BRANCH_SHARE or min(self.depths) < 0:
            raise InputError(
                f"model.widths is {self.widths} and model.depths {self.depths}.\n"
                f"Use widths of {_BRANCH_SHARE} or more, and depths of 0 or more."
            )
        if self.band < 1 or self.band % 2 == 0:
            raise InputError(f"model.band is {self.band}.\nUse an odd length, such as 11.")

    def build(self, signature: Signature, rngs: nnx.Rngs) -> "Kai":
        return Kai(self, signature, rngs)

    @property
    def coarsening(self) -> int:
        """How many times coarser than the grid the last stage is."""
        return 2 ** (len(self.widths) - 1) if self.downsample else 1

    def padding_on(self, grid: Grid) -> Padding:
        """The padding for `grid`, or an error if the grid does not suit.

        Every stage needs a column opposite each column, and rows to mirror over the pole.
        """
        factor = self.coarsening
        fewest = factor * (self.band // 2 + 1)
        fits = isinstance(grid, LatLonGrid) and grid.rows >= fewest
        if not (fits and grid.shape[0] % factor == 0 and grid.shape[1] % (2 * factor) == 0):
            rows = f", a multiple of {factor}," if self.downsample else ""
            raise InputError(
                f"KAI needs a latitude-longitude grid with {fewest} rows or more{rows} and a "
                f"multiple of {2 * factor} columns, not {grid}.\n"
                "Make the store with `pear ingest --grid 72x144`."
            )
        return Padding(self.padding == "geocyclic", grid.has_poles)  # type: ignore[union-attr]

    def activate(self, x: Images) -> Images:
        """Apply GELU, or the capped leaky ReLU of Weyn et al. (2020)."""
        return gelu(x) if self.activation == "gelu" else jnp.minimum(jax.nn.leaky_relu(x, 0.1), 10)


class InceptionMixer(nnx.Module):
    """An eighth of the channels each take a square, a zonal and a meridional kernel."""

    def __init__(self, width: int, band: int, padding: Padding, rngs: nnx.Rngs) -> None:
        self.share = width // _BRANCH_SHARE
        self.square = Convolution((3, 3), self.share, padding=padding, rngs=rngs)
        self.zonal = Convolution((1, band), self.share, padding=padding, rngs=rngs)
        self.meridional = Convolution((band, 1), self.share, padding=padding, rngs=rngs)

    def __call__(self, x: Images) -> Images:
        return side_by_side([self.square, self.zonal, self.meridional], x)


class InceptionBlock(nnx.Module):
    """An inception mixer and a channel mixer, scaled and added to the input."""

    def __init__(self, config: KaiConfig, width: int, padding: Padding, rngs: nnx.Rngs) -> None:
        hidden = width if config.channel_mixer == "mlp" else 4 * width
        self.config = config
        self.mixer = InceptionMixer(width, config.band, padding, rngs)
        self.norm = LayerNorm(width, epsilon=_EPSILON)
        self.expand = _pointwise(width, hidden, rngs)
        self.inner = (
            Convolution((3, 3), hidden, padding=padding, rngs=rngs)
            if config.channel_mixer == "conv_mlp"
            else None
        )
        self.contract = _pointwise(hidden, width, rngs)
        self.layer_scale = nnx.Param(jnp.full(width, config.layer_scale, jnp.float32))

    def __call__(self, x: Images, key: PRNGKeyArray | None = None) -> Images:
        mixed = self.norm(self.mixer(x))
        # Scaling the weights spares a pass over the image, and a slow sum for the gradient.
        kernel, bias = (self.layer_scale[...] * weight for weight in self.contract.weights)  # type: ignore[operator]
        if self.inner is None and self.config.activation == "gelu":
            return x + mlp(mixed, *self.expand.weights, kernel, bias)
        hidden = self.expand(mixed)
        if self.inner is not None:
            hidden += self.inner(hidden)
        return x + linear(self.config.activate(hidden), kernel, bias)


class Separable(nnx.Module):
    """A depthwise 3 x 3 convolution, then a linear map to the next width."""

    def __init__(self, inputs: int, outputs: int, padding: Padding, rngs: nnx.Rngs) -> None:
        self.depthwise = Convolution((3, 3), inputs, padding=padding, dense_up_to=32, rngs=rngs)
        self.pointwise = _pointwise(inputs, outputs, rngs)

    def __call__(self, x: Images) -> Images:
        return self.pointwise(self.depthwise(x))


class Kai(nnx.Module):
    """A stem, stages of growing width, and a head."""

    def __init__(self, config: KaiConfig, signature: Signature, rngs: nnx.Rngs) -> None:
        self.config, self.signature = config, signature
        self.padding = padding = config.padding_on(signature.grid)
        widths, last = config.widths, config.widths[-1]
        self.stem = Separable(signature.channels_in, widths[0], padding, rngs)
        self.stem_norm = LayerNorm(widths[0], epsilon=_EPSILON)
        self.stages = nnx.List(
            BlockSequence([InceptionBlock(config, width, padding, rngs) for _ in range(depth)])
            for width, depth in zip(widths, config.depths, strict=True)
        )
        self.norms = nnx.List(LayerNorm(width, epsilon=_EPSILON) for width in widths[:-1])
        self.transitions = nnx.List(
            Separable(inputs, outputs, padding, rngs) for inputs, outputs in pairwise(widths)
        )
        outputs = last if config.head == "dense" else None
        self.head = Convolution((3, 3), last, outputs, padding=padding, rngs=rngs)
        self.output = _pointwise(last, signature.channels_out, rngs)

    def __call__(
        self, surface: Surface, upper: Upper, key: PRNGKeyArray | None = None
    ) -> tuple[Surface, Upper]:
        signature = self.signature
        signature.check_inputs(surface, upper)
        x = to_cell_features(surface, upper)
        x = self.stem_norm(self.stem(x.reshape(len(x), *signature.grid.shape, -1)))
        x = self.stages[0](x)
        for norm, transition, stage in zip(
            self.norms, self.transitions, self.stages[1:], strict=True
        ):
            x = stage(transition(norm(coarsen(x) if self.config.downsample else x)))
        if self.config.downsample:
            x = refine(x, self.config.coarsening, self.padding)
        x = self.output(self.config.activate(self.head(x)))
        return from_cell_features(x.reshape(len(x), signature.grid.size, -1), signature)


def _pointwise(inputs: int, outputs: int, rngs: nnx.Rngs) -> Linear:
    return Linear(inputs, outputs, init=truncated_normal, rngs=rngs)
