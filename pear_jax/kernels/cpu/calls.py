"""The C++ kernels as differentiable JAX functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pear_jax.kernels import einsum, plain

Operands = tuple[Array | None, ...]


def _fuse(
    name: str, definition: Callable[..., Array | tuple[Array, Array]], differentiable: int
) -> Callable[..., Array]:
    """The kernel pair `name`, differentiable in its leading operands.

    A program that was traced here but is lowered for an accelerator gets `definition` instead.
    If that gives a pair, the first is the result, and the backward kernel is given both.
    """

    def call(direction: str, results: object, *operands: Array | None) -> list[Array]:
        kernel = jax.ffi.ffi_call(f"pear_{name}_{direction}", results, vmap_method="sequential")  # type: ignore[call-overload]
        return list(kernel(*(jnp.zeros(0) if x is None else x for x in operands)))

    def define(*operands: Array | None) -> list[Array]:
        return jax.tree.leaves(definition(*operands))

    @jax.jit
    def forward(*operands: Array | None) -> list[Array]:
        results = jax.eval_shape(define, *operands)
        return jax.lax.platform_dependent(
            *operands, cpu=lambda *xs: call("forward", results, *xs), default=define
        )

    def remember(*operands: Array | None) -> tuple[Array, tuple[Operands, list[Array]]]:
        results = forward(*operands)
        return results[0], (operands, results if len(results) > 1 else [])

    @jax.jit
    def backward(kept: tuple[Operands, list[Array]], cotangent: Array) -> Operands:
        operands, results = kept
        leading, rest = operands[:differentiable], operands[differentiable:]

        def fused() -> Operands:
            shapes = [(0,) if x is None else x.shape for x in leading]
            wanted = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
            gradients = call("backward", wanted, *operands, cotangent, *results)
            return tuple(None if x is None else d for x, d in zip(leading, gradients, strict=True))

        def unfused() -> Operands:
            return jax.vjp(lambda *xs: define(*xs, *rest)[0], *leading)[1](cotangent)

        return *jax.lax.platform_dependent(cpu=fused, default=unfused), *(None for _ in rest)

    operation = jax.custom_vjp(lambda *operands: forward(*operands)[0])
    operation.defvjp(remember, backward)

    def in_float32(*operands: Array | None) -> Array:
        leading, rest = operands[:differentiable], operands[differentiable:]
        return operation(*jax.tree.map(lambda x: x.astype(jnp.float32), leading), *rest)

    return in_float32


def _attention(qkv: Array, bias: Array | None, labels: Array | None) -> tuple[Array, Array]:
    """Zeros stand for the softmax's statistics, which only the backward kernel reads."""
    batch, windows, tokens, _, heads, _ = qkv.shape
    statistics = jnp.zeros((batch, windows, heads, 2, tokens), jnp.float32)
    return einsum.einsum_attention(qkv, bias, labels), statistics


attention = _fuse("attention", _attention, 2)
linear = _fuse("linear", plain.linear, 3)
mlp = _fuse("mlp", plain.mlp, 5)
layer_norm = _fuse("layer_norm", plain.layer_norm, 3)
