"""The MLP and LayerNorm as Pallas kernels for TPUs, each alone and as a block's branch."""

import functools
import math
from collections.abc import Callable

import jax
from jaxtyping import Array, Float

from pear_jax.kernels import plain
from pear_jax.kernels.dispatch import DenseOperation
from pear_jax.kernels.pallas_columns import MOST_WEIGHTS, ColumnKernel, Columns
from pear_jax.kernels.pallas_lanes import LANES


def suits(x: Float[Array, "*batch c"], *weights: Array | None) -> bool:
    """Whether the rows fill whole lanes, and all weights are there and fit on the chip."""
    sizes = [weight.size for weight in weights if weight is not None]
    whole = math.prod(x.shape[:-1]) % LANES == 0 and len(sizes) == len(weights)
    return whole and sum(sizes) <= MOST_WEIGHTS


def _mlp(x: Columns, expand: Array, bias: Array, contract: Array, last_bias: Array) -> Columns:
    hidden = expand @ x + bias
    return contract @ (hidden * (0.5 + 0.5 * jax.lax.erf(hidden * 0.5**0.5))) + last_bias


def _layer_norm(x: Columns, scale: Array, bias: Array, *, epsilon: float) -> Columns:
    centred = x - x.mean(0, keepdims=True)
    variance = (centred * centred).mean(0, keepdims=True)
    return centred * jax.lax.rsqrt(variance + epsilon) * scale + bias


def _mlp_branch(x: Columns, *weights: Array, epsilon: float) -> Columns:
    return x + _layer_norm(_mlp(x, *weights[:-2]), *weights[-2:], epsilon=epsilon)


_BODIES: dict[str, Callable[..., Columns]] = {
    "mlp": _mlp,
    "layer_norm": _layer_norm,
    "mlp_branch": _mlp_branch,
}


@functools.cache
def kernel(operation: DenseOperation, epsilon: float) -> Callable[..., Array]:
    """The kernel of rows and weights."""
    body = _with_epsilon(_BODIES[operation], operation, epsilon)
    return ColumnKernel(operation, body).in_place_of(definition(operation, epsilon))


def definition(operation: DenseOperation, epsilon: float) -> Callable[..., Array]:
    """The same in plain JAX."""
    return _with_epsilon(getattr(plain, operation), operation, epsilon)


def _with_epsilon(
    function: Callable[..., Array], operation: DenseOperation, epsilon: float
) -> Callable[..., Array]:
    return function if operation == "mlp" else functools.partial(function, epsilon=epsilon)
