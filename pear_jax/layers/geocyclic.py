"""Convolutions on a latitude-longitude grid that carry on round the globe and over the poles."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from flax import nnx

from pear_jax.kernels import convolve
from pear_jax.kernels.convolution import Images

truncated_normal = nnx.initializers.truncated_normal(0.02)


@dataclass(frozen=True)
class Padding:
    """Geocyclic padding (Cheon et al., 2024), or plain zeros."""

    geocyclic: bool = True
    pole_rows: bool = False
    """Whether the outermost rows lie on the poles, and so have no mirror image."""

    def __call__(self, x: Images, rows: int, columns: int) -> Images:
        if not self.geocyclic:
            return jnp.pad(x, ((0, 0), (rows, rows), (columns, columns), (0, 0)))
        if rows:
            first, last = int(self.pole_rows), x.shape[1] - self.pole_rows
            before, after = x[:, first : first + rows], x[:, last - rows : last]
            x = jnp.concatenate([_across_the_pole(before), x, _across_the_pole(after)], axis=1)
        return jnp.pad(x, ((0, 0), (0, 0), (columns, columns), (0, 0)), mode="wrap")


def _across_the_pole(rows: Images) -> Images:
    return jnp.roll(rows[:, ::-1], rows.shape[2] // 2, axis=2)


class Convolution(nnx.Module):
    """A convolution that keeps the image's size. Without `outputs` it is depthwise.

    Up to `dense_up_to` channels, a depthwise kernel runs as a dense one that is zero off the
    diagonal. XLA's CPU back end does those extra products in half the time.
    """

    def __init__(
        self,
        size: tuple[int, int],
        inputs: int,
        outputs: int | None = None,
        *,
        padding: Padding,
        dense_up_to: int = 4,
        rngs: nnx.Rngs,
    ) -> None:
        shape = (*size, inputs, outputs) if outputs else (*size, 1, inputs)
        self.kernel = nnx.Param(truncated_normal(rngs.params(), shape, jnp.float32))
        self.bias = nnx.Param(jnp.zeros(shape[-1]))
        self.padding = padding
        self.diagonal = not outputs and inputs <= dense_up_to

    def __call__(self, x: Images) -> Images:
        kernel = self.kernel[...]
        if self.diagonal:
            kernel *= jnp.eye(x.shape[-1], dtype=kernel.dtype)
        rows, columns = kernel.shape[:2]
        return convolve(self.padding(x, rows // 2, columns // 2), kernel) + self.bias[...]


def coarsen(x: Images) -> Images:
    """The mean of each 2 x 2 cells."""
    batch, rows, columns, width = x.shape
    return x.reshape(batch, rows // 2, 2, columns // 2, 2, width).mean(axis=(2, 4))


def refine(x: Images, factor: int, padding: Padding) -> Images:
    """Bilinear interpolation to `factor` times the rows and columns."""
    batch, rows, columns, width = x.shape
    shape = (batch, (rows + 2) * factor, (columns + 2) * factor, width)
    return jax.image.resize(padding(x, 1, 1), shape, "linear")[:, factor:-factor, factor:-factor]
