"""The MLP and LayerNorm as Pallas kernels for TPUs, in attention's (channel, token) order.

Each reads its tokens once and writes them once; the hidden layer never leaves the chip. The
backward kernel differentiates the forward one's body, and so computes it again.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Ref
from jax.experimental import pallas as pl
from jax.experimental.pallas import tpu
from jaxtyping import Array, Float

from pear_jax.kernels import plain
from pear_jax.kernels.derivatives import with_kernels
from pear_jax.kernels.pallas_lanes import LANES

_MOST_WEIGHTS = 2**19
"""They stay on the chip, and so do their gradients."""
_BLOCK_VALUES = 2**17
"""In a program's widest array."""

Columns = Float[Array, "channel token"]
Body = Callable[..., Columns]
"""Takes columns and the transposed weights, all in float32. A vector comes as one column."""


def suits(x: Float[Array, "*batch c"], *weights: Array | None) -> bool:
    """Whether the rows fill whole lanes, and all weights are there and fit on the chip."""
    sizes = [weight.size for weight in weights if weight is not None]
    whole = math.prod(x.shape[:-1]) % LANES == 0 and len(sizes) == len(weights)
    return whole and sum(sizes) <= _MOST_WEIGHTS


def _mlp(x: Columns, expand: Array, bias: Array, contract: Array, last_bias: Array) -> Columns:
    hidden = expand @ x + bias
    return contract @ (hidden * (0.5 + 0.5 * jax.lax.erf(hidden * 0.5**0.5))) + last_bias


def _layer_norm(x: Columns, scale: Array, bias: Array, *, epsilon: float) -> Columns:
    centred = x - x.mean(0, keepdims=True)
    variance = (centred * centred).mean(0, keepdims=True)
    return centred * jax.lax.rsqrt(variance + epsilon) * scale + bias


def _forward(body: Body, x: Array, *weights: Array, interpret: bool) -> Array:
    def kernel(*refs: Ref) -> None:
        *operands, y = refs
        y[...] = body(*map(_load, operands)).astype(y.dtype)

    y = jax.ShapeDtypeStruct((weights[-1].shape[-1], len(x)), jnp.result_type(x, *weights))
    return _call(kernel, [x.T], list(map(_transposed, weights)), y, [], interpret)[0].T


def _backward(body: Body, d_y: Array, x: Array, *weights: Array, interpret: bool) -> tuple:
    def kernel(d_y: Ref, *refs: Ref) -> None:
        operands, (d_x, *totals) = refs[: len(refs) // 2], refs[len(refs) // 2 :]
        gradient, *shares = jax.vjp(body, *map(_load, operands))[1](_load(d_y))
        d_x[...] = gradient.astype(d_x.dtype)

        @pl.when(pl.program_id(0) == 0)
        def clear() -> None:
            for total in totals:
                total[...] = jnp.zeros_like(total)

        for total, share in zip(totals, shares, strict=True):
            total[...] += share

    whole = list(map(_transposed, weights))
    sums = [jax.ShapeDtypeStruct(weight.shape, jnp.float32) for weight in whole]
    columns = jax.ShapeDtypeStruct(x.shape[::-1], x.dtype)
    d_x, *totals = _call(kernel, [d_y.T, x.T], whole, columns, sums, interpret)
    pairs = zip(totals, weights, strict=True)
    return d_x.T, *(total.T.reshape(like.shape).astype(like.dtype) for total, like in pairs)


def _call(
    kernel: Callable[..., None],
    columns: list[Array],
    weights: list[Array],
    result: jax.ShapeDtypeStruct,
    sums: list[jax.ShapeDtypeStruct],
    interpret: bool,
) -> list[Array]:
    """Go through `columns` and `result` in blocks of tokens, with `weights` and `sums` whole."""
    tokens, widest = result.shape[1], max(max(weight.shape) for weight in weights)
    most = max(_BLOCK_VALUES // widest // LANES, 1)
    block = LANES * max(n for n in range(1, most + 1) if tokens // LANES % n == 0)

    def specs(split: list[Any], whole: list[Any]) -> list[pl.BlockSpec]:
        blocks = [pl.BlockSpec((x.shape[0], block), lambda i: (0, i)) for x in split]
        return blocks + [pl.BlockSpec(x.shape, lambda i: (0, 0)) for x in whole]

    arrays: list[Any] = [*columns, *weights, result, *sums]
    return pl.pallas_call(
        kernel,
        out_shape=[result, *sums],
        grid=(tokens // block,),
        in_specs=specs(columns, weights),
        out_specs=specs([result], sums),
        compiler_params=tpu.CompilerParams(
            dimension_semantics=("arbitrary" if sums else "parallel",)
        ),
        cost_estimate=pl.CostEstimate(
            flops=(6 if sums else 2) * tokens * sum(weight.size for weight in weights),
            transcendentals=0,
            bytes_accessed=sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays),
        ),
        interpret=interpret,
        name="dense_backward" if sums else "dense_forward",
    )(*columns, *weights)


def _load(ref: Ref) -> Array:
    return ref[...].astype(jnp.float32)


def _transposed(weight: Array) -> Array:
    return jnp.atleast_2d(weight).T


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_platform(kernel: Callable[..., Any], body: Body, *operands: Array) -> Any:
    return jax.lax.platform_dependent(
        *operands,
        tpu=functools.partial(kernel, body, interpret=False),
        default=functools.partial(kernel, body, interpret=True),
    )


def _fused(definition: Callable[..., Array], body: Body) -> Callable[..., Array]:
    return with_kernels(
        definition,
        lambda *operands: (_on_platform(_forward, body, *operands), None),
        lambda wanted, operands, kept, d_y: _on_platform(_backward, body, d_y, *operands),
    )


mlp = _fused(plain.mlp, _mlp)


@functools.cache
def layer_norm(epsilon: float) -> Callable[..., Array]:
    """The kernel of (x, scale, bias)."""
    definition, body = (
        functools.partial(f, epsilon=epsilon) for f in (plain.layer_norm, _layer_norm)
    )
    return _fused(definition, body)
