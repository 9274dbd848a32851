"""Convolutions over the padded faces of HEALPix, from DLWP-HPX (Karlbauer et al., 2024)."""

import math

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from pear_jax.grids import HealpixGrid
from pear_jax.grids.faces import face_cells, neighbour_faces, padded_faces
from pear_jax.kernels import convolve
from pear_jax.layers.elementary import Linear, gelu
from pear_jax.layers.permutation import gather_tokens, permute_tokens

_GELU_CAP = 10.0
_fan_in_normal = nnx.initializers.lecun_normal()


def pad_faces(x: Float[Array, "*batch cell c"], margin: int) -> Float[Array, "*batch face x y c"]:
    """Cut nested cells into twelve images, each with a margin from the faces around it."""
    first, second = padded_faces(_grid_of(x), margin)
    mixed = first != second
    # The few means go after the cells, so that one gather fills the images.
    means = (gather_tokens(x, first[mixed]) + gather_tokens(x, second[mixed])) / 2
    source = first.copy()
    source[mixed] = x.shape[-2] + np.arange(mixed.sum())
    return _images(jnp.concatenate([x, means], axis=-2), source)


class HealpixConvolution(nnx.Module):
    """A `size` x `size` convolution of nested cells, at whatever nside they have.

    With `repeat_centre`, for size 3, a cell that has only seven neighbours takes itself as the
    eighth, in place of the corners that `pad_faces` makes up.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        size: int = 3,
        *,
        repeat_centre: bool = False,
        init: nnx.Initializer = _fan_in_normal,
        rngs: nnx.Rngs,
    ) -> None:
        if size % 2 == 0 or (repeat_centre and size != 3):
            raise ValueError(f"size must be odd, and 3 with repeat_centre; it is {size}")
        self.kernel = nnx.Param(init(rngs.params(), (size, size, inputs, outputs), jnp.float32))
        self.bias = nnx.Param(jnp.zeros(outputs))
        self.repeat_centre = repeat_centre

    def __call__(self, x: Float[Array, "*batch cell inputs"]) -> Float[Array, "*batch cell c"]:
        grid, kernel = _grid_of(x), self.kernel[...]
        if self.repeat_centre:
            faces = _images(x, neighbour_faces(grid))
        else:
            faces = pad_faces(x, len(kernel) // 2)
        y = convolve(faces.reshape(-1, *faces.shape[-3:]), kernel)
        nested = np.argsort(face_cells(grid).ravel())
        return permute_tokens(y.reshape(*x.shape[:-1], -1), nested) + self.bias[...]


class ConvNextBlock(nnx.Module):
    """Two 3 x 3 convolutions at four times the `latent` width, then a linear map, beside a skip."""

    def __init__(self, inputs: int, outputs: int, latent: int, *, rngs: nnx.Rngs) -> None:
        self.expand = HealpixConvolution(inputs, 4 * latent, rngs=rngs)
        self.mix = HealpixConvolution(4 * latent, 4 * latent, rngs=rngs)
        self.contract = Linear(4 * latent, outputs, rngs=rngs)
        self.skip = (
            None if inputs == outputs else Linear(inputs, outputs, init=_fan_in_normal, rngs=rngs)
        )

    def __call__(self, x: Float[Array, "*batch cell inputs"]) -> Float[Array, "*batch cell c"]:
        update = self.contract(_capped_gelu(self.mix(_capped_gelu(self.expand(x)))))
        return update + (x if self.skip is None else self.skip(x))


def _capped_gelu(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.minimum(gelu(x), _GELU_CAP)


def _grid_of(x: Float[Array, "*batch cell c"]) -> HealpixGrid:
    return HealpixGrid(math.isqrt(x.shape[-2] // 12))


def _images(x: Float[Array, "*batch cell c"], source: np.ndarray) -> Array:
    return gather_tokens(x, source.ravel()).reshape(*x.shape[:-2], *source.shape, x.shape[-1])
