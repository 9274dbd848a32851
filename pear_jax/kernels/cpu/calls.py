"""The C++ kernels as differentiable JAX functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pear_jax.kernels import einsum, plain


def _fuse(name: str, definition: Callable[..., Array], differentiable: int) -> Callable[..., Array]:
    """The kernel pair `name`, differentiable in its leading operands.

    A program that was traced here but is lowered for an accelerator gets `definition` instead.
    """

    def call(direction: str, results: object, *operands: Array | None) -> Array:
        kernel = jax.ffi.ffi_call(f"pear_{name}_{direction}", results, vmap_method="sequential")  # type: ignore[call-overload]
        return kernel(*(jnp.zeros(0) if x is None else x for x in operands))

    @jax.jit
    def forward(*operands: Array | None) -> Array:
        result = jax.eval_shape(definition, *operands)
        return jax.lax.platform_dependent(
            *operands, cpu=lambda *xs: call("forward", result, *xs), default=definition
        )

    @jax.jit
    def backward(operands: tuple[Array | None, ...], cotangent: Array) -> tuple[Array | None, ...]:
        leading, rest = operands[:differentiable], operands[differentiable:]

        def fused() -> tuple[Array | None, ...]:
            shapes = [(0,) if x is None else x.shape for x in leading]
            results = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
            gradients = call("backward", results, *operands, cotangent)
            return tuple(None if x is None else d for x, d in zip(leading, gradients, strict=True))

        def unfused() -> tuple[Array | None, ...]:
            return jax.vjp(lambda *xs: definition(*xs, *rest), *leading)[1](cotangent)

        return *jax.lax.platform_dependent(cpu=fused, default=unfused), *(None for _ in rest)

    operation = jax.custom_vjp(lambda *operands: forward(*operands))
    operation.defvjp(lambda *operands: (forward(*operands), operands), backward)

    def in_float32(*operands: Array | None) -> Array:
        leading, rest = operands[:differentiable], operands[differentiable:]
        return operation(*jax.tree.map(lambda x: x.astype(jnp.float32), leading), *rest)

    return in_float32


attention = _fuse("attention", einsum.einsum_attention, 2)
linear = _fuse("linear", plain.linear, 3)
mlp = _fuse("mlp", plain.mlp, 5)
layer_norm = _fuse("layer_norm", plain.layer_norm, 3)
