"""Convolutions over the padded faces of HEALPix, from DLWP-HPX (Karlbauer et al., 2024)."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.grids.faces import face_cells, neighbour_faces, padded_faces
from pear_jax.grids.orders import healpix_grid_of
from pear_jax.kernels import convolve
from pear_jax.layers.elementary import Linear, fan_in_normal, gelu
from pear_jax.layers.permutation import cell_shards, gather_tokens, permute_tokens
from pear_jax.shapes import check_shape

_GELU_CAP = 10.0


def pad_faces(x: Float[Array, "*batch cell c"], margin: int) -> Float[Array, "*batch face x y c"]:
    """Cut nested cells into twelve images, each with a margin from the faces around it.

    On a face, x runs north-east and y north-west. No face lies north or south of an equatorial
    one, so those two corners are filled from the faces beside them.
    """
    if margin < 0:
        raise InputError(f"`margin` is {margin}, but must be 0 or more.")
    x = jnp.asarray(x)
    first, second = padded_faces(_grid_of(x), margin)
    mixed = first != second
    # The few means go after the cells, so that one gather fills the images.
    means = (gather_tokens(x, first[mixed]) + gather_tokens(x, second[mixed])) / 2
    source = first.copy()
    source[mixed] = x.shape[-2] + np.arange(mixed.sum())
    return _images(jnp.concatenate([x, means], axis=-2), source)


def convolve_faces(
    x: Float[Array, "*batch cell inputs"],
    kernel: Float[Array, "size size inputs outputs"],
    *,
    repeat_centre: bool = False,
) -> Float[Array, "*batch cell outputs"]:
    """Slide `kernel` over the images that `pad_faces` makes, and return to nested order.

    With `repeat_centre`, for size 3, a cell that has only seven neighbours takes itself as the
    eighth, in place of the corners that `pad_faces` makes up.
    """
    x = jnp.asarray(x)
    grid, size = _grid_of(x), len(kernel)
    check_shape("kernel", kernel, "size size inputs outputs", size=size, inputs=x.shape[-1])
    _check_size("the size of `kernel`", size, repeat_centre)
    faces = _images(x, neighbour_faces(grid)) if repeat_centre else pad_faces(x, size // 2)
    y = convolve(faces.reshape(-1, *faces.shape[-3:]), kernel)
    nested = np.argsort(face_cells(grid).ravel())
    return permute_tokens(y.reshape(*x.shape[:-1], -1), nested)


class HealpixConvolution(nnx.Module):
    """`convolve_faces` with a learned `size` x `size` kernel and a bias, at any nside."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        size: int = 3,
        *,
        repeat_centre: bool = False,
        init: nnx.Initializer = fan_in_normal,
        rngs: nnx.Rngs,
    ) -> None:
        _check_size("`size`", size, repeat_centre)
        self.kernel = nnx.Param(init(rngs.params(), (size, size, inputs, outputs), jnp.float32))
        self.bias = nnx.Param(jnp.zeros(outputs))
        self.repeat_centre = repeat_centre

    def __call__(self, x: Float[Array, "*batch cell inputs"]) -> Float[Array, "*batch cell c"]:
        """Convolve nested cells, whose number gives the nside."""
        check_shape("x", x, "... cell c", c=self.kernel.shape[2])
        y = convolve_faces(x, self.kernel[...], repeat_centre=self.repeat_centre)
        return y + self.bias[...]


class ConvNextBlock(nnx.Module):
    """Two 3 x 3 convolutions at four times the `latent` width, then a linear map, beside a skip."""

    def __init__(self, inputs: int, outputs: int, latent: int, *, rngs: nnx.Rngs) -> None:
        self.expand = HealpixConvolution(inputs, 4 * latent, rngs=rngs)
        self.mix = HealpixConvolution(4 * latent, 4 * latent, rngs=rngs)
        self.contract = Linear(4 * latent, outputs, rngs=rngs)
        self.skip = (
            None if inputs == outputs else Linear(inputs, outputs, init=fan_in_normal, rngs=rngs)
        )

    def __call__(self, x: Float[Array, "*batch cell inputs"]) -> Float[Array, "*batch cell c"]:
        """Map nested cells from `inputs` to `outputs` channels."""
        update = self.contract(_capped_gelu(self.mix(_capped_gelu(self.expand(x)))))
        return update + (x if self.skip is None else self.skip(x))


def _capped_gelu(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.minimum(gelu(x), _GELU_CAP)


def _grid_of(x: Float[Array, "*batch cell c"]) -> HealpixGrid:
    if cell_shards() > 1:
        raise InputError("faces cannot be cut from cells that are split over a `cell` axis.")
    return healpix_grid_of(x, -2)


def _check_size(name: str, size: int, repeat_centre: bool) -> None:
    if size < 1 or size % 2 == 0 or (repeat_centre and size != 3):
        raise InputError(f"{name} is {size}, but must be odd, and 3 with `repeat_centre`.")


def _images(x: Float[Array, "*batch cell c"], source: np.ndarray) -> Array:
    return gather_tokens(x, source.ravel()).reshape(*x.shape[:-2], *source.shape, x.shape[-1])
