"""Between fields and tokens, and between token resolutions, in nested order."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from pear_jax.kernels.dispatch import beside_tpu_kernels, transposed_in_memory
from pear_jax.layers.elementary import LayerNorm, Linear
from pear_jax.shapes import check_multiple, check_shape


def merge_children(x: Float[Array, "*batch cell c"]) -> Float[Array, "*batch cell/4 4*c"]:
    """Set each cell's four children side by side; they are adjacent in nested order."""
    check_shape("x", x, "... cell c")
    check_multiple("x", x, -2, 4)
    return x.reshape(*x.shape[:-2], -1, 4 * x.shape[-1])


def split_children(x: Float[Array, "*batch cell c"]) -> Float[Array, "*batch 4*cell c/4"]:
    """Undo `merge_children`: each quarter of a cell's channels becomes one of its children."""
    check_shape("x", x, "... cell c")
    check_multiple("x", x, -1, 4)
    return x.reshape(*x.shape[:-2], -1, x.shape[-1] // 4)


def to_patches(
    x: Float[Array, "batch variable level cell"], depth: int, cells: int
) -> Float[Array, "batch level/depth cell/cells variable*depth*cells"]:
    """Gather all variables on `depth` levels and `cells` consecutive cells into one vector."""
    batch, variables, levels, _ = x.shape
    if beside_tpu_kernels(x):
        # One transposition would pad a patch's few cells to 128 lanes. These two pad little.
        by_cell = transposed_in_memory(x.reshape(batch, variables * levels, -1))
        x = transposed_in_memory(by_cell.reshape(batch, -1, cells * variables * levels))
        x = x.reshape(batch, cells, variables, levels // depth, depth, -1)
        return x.transpose(0, 3, 5, 2, 4, 1).reshape(batch, levels // depth, x.shape[-1], -1)
    x = x.reshape(batch, variables, levels // depth, depth, -1, cells).transpose(0, 2, 4, 1, 3, 5)
    return x.reshape(*x.shape[:3], -1)


def from_patches(
    x: Float[Array, "batch level token feature"], depth: int, cells: int
) -> Float[Array, "batch variable level*depth token*cells"]:
    """Undo `to_patches`."""
    batch, levels, tokens, _ = x.shape
    if beside_tpu_kernels(x):
        x = x.reshape(batch, levels, tokens, -1, depth, cells).transpose(0, 5, 3, 1, 4, 2)
        by_token = transposed_in_memory(x.reshape(batch, -1, tokens))
        x = transposed_in_memory(by_token.reshape(batch, tokens * cells, -1))
        return x.reshape(batch, -1, levels * depth, tokens * cells)
    x = x.reshape(batch, levels, tokens, -1, depth, cells).transpose(0, 3, 1, 4, 2, 5)
    return x.reshape(batch, -1, levels * depth, tokens * cells)


def _uniform(fan_in: int) -> nnx.Initializer:
    """Uniform within 1 / sqrt(fan_in), which is PyTorch's default for convolutions."""
    limit = fan_in**-0.5
    return lambda key, shape, dtype=jnp.float32: jax.random.uniform(  # type: ignore[misc]
        key, shape, dtype, -limit, limit
    )


class PatchEmbedding(nnx.Module):
    """A linear map of `depth` levels by `cells` consecutive cells to one token."""

    def __init__(
        self, variables: int, depth: int, cells: int, width: int, *, rngs: nnx.Rngs
    ) -> None:
        features = variables * depth * cells
        self.linear = Linear(features, width, init=_uniform(features), rngs=rngs)
        self.variables, self.depth, self.cells = variables, depth, cells

    def __call__(
        self, x: Float[Array, "batch variable level cell"]
    ) -> Float[Array, "batch token_level token c"]:
        """Embed the patches. Levels that do not fill a patch get zeros put before them."""
        check_shape("x", x, "batch variable level cell", variable=self.variables)
        check_multiple("x", x, -1, self.cells)
        padding = ((0, 0), (0, 0), (-x.shape[2] % self.depth, 0), (0, 0))
        return self.linear(to_patches(jnp.pad(x, padding), self.depth, self.cells))


class PatchRecovery(nnx.Module):
    """A linear map of each token to `depth` levels by `cells` cells, with a bias per variable.

    It reverses the shapes of `PatchEmbedding`, but keeps the levels that were padding.
    """

    def __init__(
        self, variables: int, depth: int, cells: int, width: int, *, rngs: nnx.Rngs
    ) -> None:
        features = variables * depth * cells
        # PyTorch counts a transposed convolution's fan-in on its output side.
        self.linear = Linear(width, features, bias=False, init=_uniform(features), rngs=rngs)
        self.bias = nnx.Param(jnp.zeros(variables))
        self.depth, self.cells = depth, cells

    def __call__(
        self, x: Float[Array, "batch token_level token c"]
    ) -> Float[Array, "batch variable level cell"]:
        """Recover the fields from tokens."""
        check_shape("x", x, "batch level token c", c=self.linear.kernel.shape[0])
        return from_patches(self.linear(x), self.depth, self.cells) + self.bias[...][:, None, None]


class Downsample(nnx.Module):
    """Merges four sibling tokens of `width` into one of twice the width, at half the nside."""

    def __init__(self, width: int, *, rngs: nnx.Rngs) -> None:
        self.norm = LayerNorm(4 * width)
        self.linear = Linear(4 * width, 2 * width, bias=False, rngs=rngs)

    def __call__(self, x: Float[Array, "*batch cell c"]) -> Float[Array, "*batch cell/4 2*c"]:
        """Merge each four tokens, normalise them, and map them to the new width."""
        check_shape("x", x, "... cell c", c=self.linear.kernel.shape[0] // 4)
        return self.linear(self.norm(merge_children(x)))


class Upsample(nnx.Module):
    """Splits a token of twice `width` into four of `width`, at twice the nside."""

    def __init__(self, width: int, *, rngs: nnx.Rngs) -> None:
        self.expand = Linear(2 * width, 4 * width, bias=False, rngs=rngs)
        self.norm = LayerNorm(width)
        self.linear = Linear(width, width, bias=False, rngs=rngs)

    def __call__(self, x: Float[Array, "*batch cell 2*c"]) -> Float[Array, "*batch 4*cell c"]:
        """Widen each token, split it into four, and normalise and map each."""
        check_shape("x", x, "... cell c", c=self.expand.kernel.shape[0])
        return self.linear(self.norm(split_children(self.expand(x))))
