"""The definitions of the dense operations, which the fused ones are tested against."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, ScalarLike


def gelu(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The exact GELU; JAX's default is an approximation that the papers do not use."""
    return jax.nn.gelu(x, approximate=False)


def linear(
    x: Float[Array, "row inputs"],
    kernel: Float[Array, "inputs outputs"],
    bias: Float[Array, "outputs"] | None,
) -> Float[Array, "row outputs"]:
    """`x @ kernel + bias`."""
    return x @ kernel if bias is None else x @ kernel + bias


def mlp(
    x: Float[Array, "row inputs"],
    expand: Float[Array, "inputs hidden"],
    expand_bias: Float[Array, "hidden"] | None,
    contract: Float[Array, "hidden outputs"],
    contract_bias: Float[Array, "outputs"] | None,
) -> Float[Array, "row outputs"]:
    """Two linear maps with the exact GELU between them."""
    return linear(gelu(linear(x, expand, expand_bias)), contract, contract_bias)


def layer_norm(
    x: Float[Array, "row c"], scale: Float[Array, "c"], bias: Float[Array, "c"], epsilon: ScalarLike
) -> Float[Array, "row c"]:
    """Standardise the last axis in float32, then scale and shift it."""
    centred = x.astype(jnp.float32) - x.mean(-1, jnp.float32, keepdims=True)
    standard = centred * jax.lax.rsqrt(jnp.square(centred).mean(-1, keepdims=True) + epsilon)
    return standard.astype(x.dtype) * scale + bias


def mlp_branch(
    x: Float[Array, "row c"], *weights: Array, epsilon: ScalarLike
) -> Float[Array, "row c"]:
    """x plus its normalised MLP. The last two `weights` are the norm's."""
    *of_mlp, scale, bias = weights
    return x + layer_norm(mlp(x, *of_mlp), scale, bias, epsilon)


def gated_mlp_and_hidden(
    x: Float[Array, "row own"],
    context: Float[Array, "row other"],
    expand: Float[Array, "own+other 2*hidden"],
    expand_bias: Float[Array, "2*hidden"] | None,
    contract: Float[Array, "hidden outputs"],
    contract_bias: Float[Array, "outputs"] | None,
) -> tuple[Float[Array, "row outputs"], Float[Array, "row 2*hidden"]]:
    """A gated MLP of two inputs side by side, and its gates and values."""
    both = linear(jnp.concatenate([x, context], axis=-1), expand, expand_bias)
    gate, value = jnp.split(both, 2, axis=-1)
    return linear(jax.nn.silu(gate) * value, contract, contract_bias), both


def complex_linear(
    x: Float[Array, "batch group row 2*c"], kernel: Float[Array, "group c 2*c"]
) -> Float[Array, "batch group row 2*c"]:
    """A complex linear map for each group. Real parts come before imaginary ones."""
    real, imaginary = jnp.split(kernel, 2, axis=-1)
    return x @ jnp.block([[real, imaginary], [-imaginary, real]])


def depthwise(
    x: Float[Array, "batch row column c"],
    weights: Float[Array, "tap c"],
    bias: Float[Array, "c"],
    taps: Int[Array, "tap 2"],
    sources: Int[Array, "padded_row padded_column"],
) -> Float[Array, "batch row column c"]:
    """Convolve each channel by itself, with a kernel that has weights at the places `taps`.

    `sources` pads the image: it names the cell that each place repeats, or -1 for zero.
    """
    batch, rows, columns, width = x.shape
    cells = jnp.pad(x.reshape(batch, -1, width), ((0, 0), (0, 1), (0, 0)))
    row, column = jnp.arange(rows)[:, None, None], jnp.arange(columns)[:, None]
    return (cells[:, sources[row + taps[:, 0], column + taps[:, 1]]] * weights).sum(axis=3) + bias


def convolve_rings(
    x: Float[Array, "batch field cell"],
    weights: Float[Array, "batch ring place"],
    shifts: Int[Array, "batch ring"],
    cells: Int[Array, "ring place"],
    lengths: Int[Array, "ring"],
) -> Float[Array, "batch field cell"]:
    """Make place j of each ring the sum over k of `weights[k] * x[j - shift - k]`.

    A ring that is shorter than `cells` is wide repeats itself there, and its weights end in zeros.
    """
    place = jnp.arange(cells.shape[1])
    lags = (place[:, None] - place - shifts[..., None, None]) % lengths[:, None, None]
    matrices = jnp.take_along_axis(weights[:, :, None], lags, axis=-1)
    rings = jnp.where(place < lengths[:, None], x[..., cells], 0)
    return x.at[..., cells].set(jnp.einsum("brjk,bfrk->bfrj", matrices, rings, precision="highest"))


def orthogonalise(
    coefficients: Float[Array, "3"], x: Float[Array, "row column"]
) -> Float[Array, "row column"]:
    """Muon's five Newton-Schulz steps, which take singular values close to one."""
    if x.shape[0] > x.shape[1]:
        return orthogonalise(coefficients, x.T).T

    def step(_: int, x: Array) -> Array:
        gram = x @ x.T
        return coefficients[0] * x + (coefficients[1] * gram + coefficients[2] * gram @ gram) @ x

    return jax.lax.fori_loop(0, 5, step, x / (jnp.linalg.norm(x) + 1e-8))
