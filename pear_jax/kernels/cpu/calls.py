"""The C++ kernels as differentiable JAX functions."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pear_jax.kernels import einsum, plain
from pear_jax.kernels.derivatives import Operands, with_kernels


def _fuse(
    name: str,
    definition: Callable[..., Array | tuple[Array, Array]],
    differentiable: int,
    can_skip_input: bool = False,
) -> Callable[..., Array]:
    """The kernel pair `name`, differentiable in its leading operands.

    A program that was traced here but is lowered for an accelerator gets `definition` instead.
    If that gives a pair, the first is the result, and the backward kernel is given both.
    XLA cannot drop part of a kernel, so one that `can_skip_input` is told when its first operand
    is data, whose gradient nobody wants.
    """

    def call(direction: str, results: object, *operands: Array | None) -> list[Array]:
        kernel = jax.ffi.ffi_call(f"pear_{name}_{direction}", results, vmap_method="sequential")  # type: ignore[call-overload]
        return list(kernel(*(jnp.zeros(0) if x is None else x for x in operands)))

    def define(*operands: Array | None) -> list[Array]:
        return jax.tree.leaves(definition(*operands))

    @jax.jit
    def forward(*operands: Array | None) -> tuple[Array, list[Array]]:
        shapes = jax.eval_shape(define, *operands)
        value, *statistics = jax.lax.platform_dependent(
            *operands, cpu=lambda *xs: call("forward", shapes, *xs), default=define
        )
        return value, [value, *statistics] if statistics else []

    @partial(jax.jit, static_argnums=0)
    def backward(
        wanted: tuple[bool, ...], operands: Operands, kept: list[Array], cotangent: Array
    ) -> Operands:
        leading, rest = operands[:differentiable], operands[differentiable:]
        computed = (None, *leading[1:]) if can_skip_input and not wanted[0] else leading

        def fused() -> list[Array]:
            shapes = [
                jax.ShapeDtypeStruct((0,) if x is None else x.shape, jnp.float32) for x in computed
            ]
            return call("backward", shapes, *operands, cotangent, *kept)

        def unfused() -> list[Array]:
            return jax.vjp(lambda *xs: define(*xs, *rest)[0], *leading)[1](cotangent)

        def pick(gradients: list[Array]) -> Operands:
            return tuple(None if x is None else d for x, d in zip(computed, gradients, strict=True))

        picked = jax.lax.platform_dependent(
            cpu=lambda: pick(fused()), default=lambda: pick(unfused())
        )
        return *picked, *(None for _ in rest)

    operation = with_kernels(lambda *operands: define(*operands)[0], forward, backward)

    def in_float32(*operands: Array | None) -> Array:
        leading, rest = operands[:differentiable], operands[differentiable:]
        return operation(*jax.tree.map(lambda x: x.astype(jnp.float32), leading), *rest)

    return in_float32


def _attention(qkv: Array, bias: Array | None, labels: Array | None) -> tuple[Array, Array]:
    """Attention, and zeros for the softmax's statistics, which only the backward kernel reads."""
    batch, windows, tokens, _, heads, _ = qkv.shape
    statistics = jnp.zeros((batch, windows, heads, 2, tokens), jnp.float32)
    return einsum.einsum_attention(qkv, bias, labels), statistics


attention = _fuse("attention", _attention, 2)
linear = _fuse("linear", plain.linear, 3, can_skip_input=True)
mlp = _fuse("mlp", plain.mlp, 5)
layer_norm = _fuse("layer_norm", plain.layer_norm, 3)
