"""The C++ kernels as differentiable JAX functions."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Array

from pear_jax.kernels import einsum, plain

Operands = tuple[Array | None, ...]


@jax.tree_util.register_dataclass
@dataclass
class _Kept:
    """What a forward kernel leaves for the backward one."""

    operands: Operands
    results: list[Array]
    skip_input: bool = field(metadata={"static": True})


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
    def forward(*operands: Array | None) -> list[Array]:
        results = jax.eval_shape(define, *operands)
        return jax.lax.platform_dependent(
            *operands, cpu=lambda *xs: call("forward", results, *xs), default=define
        )

    def remember(*primals: CustomVJPPrimal | None) -> tuple[Array, _Kept]:
        operands = custom_vjp_primal_tree_values(primals)
        results = forward(*operands)
        skip = can_skip_input and primals[0] is not None and not primals[0].perturbed
        return results[0], _Kept(operands, results if len(results) > 1 else [], skip)

    @jax.jit
    def backward(kept: _Kept, cotangent: Array) -> Operands:
        leading, rest = kept.operands[:differentiable], kept.operands[differentiable:]
        wanted = (None, *leading[1:]) if kept.skip_input else leading

        def fused() -> list[Array]:
            shapes = [
                jax.ShapeDtypeStruct((0,) if x is None else x.shape, jnp.float32) for x in wanted
            ]
            return call("backward", shapes, *kept.operands, cotangent, *kept.results)

        def unfused() -> list[Array]:
            return jax.vjp(lambda *xs: define(*xs, *rest)[0], *leading)[1](cotangent)

        def pick(gradients: list[Array]) -> Operands:
            return tuple(None if x is None else d for x, d in zip(wanted, gradients, strict=True))

        picked = jax.lax.platform_dependent(
            cpu=lambda: pick(fused()), default=lambda: pick(unfused())
        )
        return *picked, *(None for _ in rest)

    def pull_back(kept: _Kept, cotangent: Array | SymbolicZero) -> Operands:
        if isinstance(cotangent, SymbolicZero):
            return (None,) * len(kept.operands)
        return backward(kept, cotangent)

    operation = jax.custom_vjp(lambda *operands: forward(*operands)[0])
    operation.defvjp(remember, pull_back, symbolic_zeros=True)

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
linear = _fuse("linear", plain.linear, 3, can_skip_input=True)
mlp = _fuse("mlp", plain.mlp, 5)
layer_norm = _fuse("layer_norm", plain.layer_norm, 3)
