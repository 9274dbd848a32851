"""Convolutions on a latitude-longitude grid that carry on round the globe and over the poles."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from pear_jax.kernels import convolve
from pear_jax.kernels.convolution import Images
from pear_jax.kernels.cpu import calls
from pear_jax.kernels.dispatch import fused_on_cpu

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

    Without the C++ kernels, a depthwise kernel of up to `dense_up_to` channels runs as a dense one
    that is zero off the diagonal. XLA's CPU back end does those extra products in half the time.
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
        self.depthwise = not outputs
        self.diagonal = not outputs and inputs <= dense_up_to

    def __call__(self, x: Images) -> Images:
        kernel = self.kernel[...]
        odd = kernel.shape[0] % 2 and kernel.shape[1] % 2
        if self.depthwise and odd and x.shape[-1] == kernel.shape[-1] and fused_on_cpu(x, kernel):
            return side_by_side([self], x)
        if self.diagonal:
            kernel *= jnp.eye(x.shape[-1], dtype=kernel.dtype)
        rows, columns = kernel.shape[:2]
        return convolve(self.padding(x, rows // 2, columns // 2), kernel) + self.bias[...]


def side_by_side(convolutions: Sequence[Convolution], x: Images) -> Images:
    """Convolve the last channels, a share for each convolution, and keep the rest.

    The convolutions are depthwise, of odd sizes, and pad alike.
    """
    kernels = [convolution.kernel[...] for convolution in convolutions]
    edges = np.cumsum([0, *(kernel.shape[-1] for kernel in kernels)])
    edges += x.shape[-1] - edges[-1]
    if not fused_on_cpu(x, *kernels):
        kept, *parts = jnp.split(x, edges[:-1], axis=-1)
        mixed = (convolution(part) for convolution, part in zip(convolutions, parts, strict=True))
        return jnp.concatenate([kept, *mixed], axis=-1)
    if edges[0] < 0:
        raise ValueError(f"x has {x.shape[-1]} channels, which is {-edges[0]} too few")

    # As one convolution of all channels, whose taps are the places where any kernel has a weight.
    rows, columns = np.max([kernel.shape[:2] for kernel in kernels], axis=0) // 2
    biases = [jnp.zeros(edges[0], x.dtype), *(one.bias[...] for one in convolutions)]
    kernels = [jnp.ones((1, 1, 1, edges[0]), x.dtype), *kernels]
    weights = jnp.concatenate([_centred(k[:, :, 0], rows, columns) for k in kernels], axis=-1)
    covered = np.zeros(weights.shape[:2], bool)
    for height, length, *_ in (kernel.shape for kernel in kernels):
        covered[rows - height // 2 :, columns - length // 2 :][:height, :length] = True
    taps = np.argwhere(covered).astype(np.int32)
    sources = _sources(convolutions[0].padding, x.shape[1:3], rows, columns)
    y = calls.depthwise(x, weights[covered], jnp.concatenate(biases), taps, sources)
    return y.astype(jnp.result_type(x, weights))


def _centred(kernel: Float[Array, "row column c"], rows: int, columns: int) -> Array:
    """The kernel among zeros, reaching `rows` and `columns` from its centre."""
    above, beside = rows - kernel.shape[0] // 2, columns - kernel.shape[1] // 2
    return jnp.pad(kernel, ((above, above), (beside, beside), (0, 0)))


def _sources(
    padding: Padding, shape: tuple[int, ...], rows: int, columns: int
) -> Int[Array, "padded_row padded_column"]:
    """The cell that each place of a padded image repeats, or -1 for a zero."""
    numbers = np.arange(1, np.prod(shape) + 1, dtype=np.int32).reshape(1, *shape, 1)
    return padding(jnp.asarray(numbers), rows, columns)[0, ..., 0] - 1


def coarsen(x: Images) -> Images:
    """The mean of each 2 x 2 cells."""
    batch, rows, columns, width = x.shape
    return x.reshape(batch, rows // 2, 2, columns // 2, 2, width).mean(axis=(2, 4))


def refine(x: Images, factor: int, padding: Padding) -> Images:
    """Bilinear interpolation to `factor` times the rows and columns."""
    batch, rows, columns, width = x.shape
    shape = (batch, (rows + 2) * factor, (columns + 2) * factor, width)
    return jax.image.resize(padding(x, 1, 1), shape, "linear")[:, factor:-factor, factor:-factor]
