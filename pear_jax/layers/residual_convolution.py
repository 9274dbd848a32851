"""The blocks of a convolutional autoencoder (Rombach et al., 2022), on HEALPix."""

from collections.abc import Sequence
from itertools import pairwise

import jax
from flax import nnx
from jaxtyping import Array, Float

from pear_jax.layers.elementary import Linear, fan_in_normal
from pear_jax.layers.field_space_attention import TOKEN_AXIS, AxisAttention
from pear_jax.layers.healpix_convolution import HealpixConvolution

GROUPS = 8

Features = Float[Array, "field cell c"]


def group_norm(width: int, rngs: nnx.Rngs) -> nnx.GroupNorm:
    """A GroupNorm in `GROUPS` groups."""
    return nnx.GroupNorm(width, num_groups=GROUPS, rngs=rngs)


class ResidualBlock(nnx.Module):
    """Moves by `zoom_change` of -1, 0 or 1, then convolves twice beside a skip."""

    def __init__(self, inputs: int, outputs: int, zoom_change: int, *, rngs: nnx.Rngs) -> None:
        self.zoom_change = zoom_change
        self.norms = nnx.List([group_norm(width, rngs) for width in (inputs, outputs)])
        self.convolutions = nnx.List(
            [
                HealpixConvolution(width, outputs, repeat_centre=True, rngs=rngs)
                for width in (inputs, outputs)
            ]
        )
        self.skip = (
            None if inputs == outputs else Linear(inputs, outputs, init=fan_in_normal, rngs=rngs)
        )

    def __call__(self, x: Features) -> Features:
        if self.zoom_change < 0:
            x = x.reshape(len(x), -1, 4, x.shape[-1]).mean(axis=2)
        elif self.zoom_change > 0:
            x = x.repeat(4, axis=1)
        update = x
        for norm, convolve in zip(self.norms, self.convolutions, strict=True):
            update = convolve(jax.nn.silu(norm(update)))
        return update + (x if self.skip is None else self.skip(x))


class BottleneckAttention(nnx.Module):
    """Attention among the cells, beside a skip."""

    def __init__(self, width: int, *, rngs: nnx.Rngs) -> None:
        self.norm = group_norm(width, rngs)
        self.attention = AxisAttention(width, width, TOKEN_AXIS, rngs=rngs)

    def __call__(self, x: Features) -> Features:
        return x + self.attention(self.norm(x))


class Ladder(nnx.Module):
    """From each width to the next: `depth` blocks that keep the zoom, and one that changes it."""

    def __init__(
        self, widths: Sequence[int], depth: int, zoom_change: int, *, rngs: nnx.Rngs
    ) -> None:
        self.blocks: nnx.List[ResidualBlock] = nnx.List()
        for inputs, outputs in pairwise(widths):
            self.blocks.extend([ResidualBlock(inputs, inputs, 0, rngs=rngs) for _ in range(depth)])
            self.blocks.append(ResidualBlock(inputs, outputs, zoom_change, rngs=rngs))
        self.rematerialise = False

    def __call__(self, x: Features) -> Features:
        apply = ResidualBlock.__call__
        if self.rematerialise:
            apply = jax.checkpoint(apply)
        for block in self.blocks:
            x = apply(block, x)
        return x
