"""The C++ kernels as differentiable JAX functions."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from pear_jax.kernels import einsum, plain
from pear_jax.kernels.derivatives import Operands, with_adjoint, with_kernels


def call_kernel(
    name: str, results: Sequence[jax.ShapeDtypeStruct], *operands: ArrayLike | None
) -> list[Array]:
    """Run one kernel, whose `results` have these shapes and types."""
    kernel = jax.ffi.ffi_call(f"pear_{name}", results, vmap_method="sequential")
    return list(kernel(*(jnp.zeros(0) if x is None else x for x in operands)))


def _fuse(
    name: str,
    definition: Callable[..., Array | tuple[Array, Array]],
    differentiable: int,
    can_skip_input: bool = False,
    reads_value: bool = False,
) -> Callable[..., Array]:
    """The kernel pair `name`, differentiable in its leading operands.

    A program that was traced here but is lowered for an accelerator gets `definition` instead.
    If that gives a pair, the first is the result, and the backward kernel is given the second,
    or both if it `reads_value`.
    XLA cannot drop part of a kernel, so one that `can_skip_input` is told when its first operand
    is data, whose gradient nobody wants.
    """

    def define(*operands: Array | None) -> list[Array]:
        return jax.tree.leaves(definition(*operands))

    @jax.jit
    def forward(*operands: Array | None) -> tuple[Array, list[Array]]:
        shapes = jax.eval_shape(define, *operands)
        value, *statistics = jax.lax.platform_dependent(
            *operands, cpu=lambda *xs: call_kernel(f"{name}_forward", shapes, *xs), default=define
        )
        return value, [value, *statistics] if reads_value else statistics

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
            return call_kernel(f"{name}_backward", shapes, *operands, cotangent, *kept)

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


attention = _fuse("attention", _attention, 2, reads_value=True)
linear = _fuse("linear", plain.linear, 3, can_skip_input=True)
mlp = _fuse("mlp", plain.mlp, 5)
layer_norm = _fuse("layer_norm", plain.layer_norm, 3)
gated_mlp = _fuse("gated_mlp", plain.gated_mlp_and_hidden, 6)
complex_linear = _fuse("complex_linear", plain.complex_linear, 2)
_depthwise = _fuse("depthwise", plain.depthwise, 3, can_skip_input=True)


def depthwise(x: Array, weights: Array, bias: Array, taps: np.ndarray, sources: Array) -> Array:
    """`plain.depthwise`. The kernel trusts that no tap reaches past the padded image."""
    _, rows, columns, _ = x.shape
    if np.any(taps + x.shape[1:3] > sources.shape):
        raise ValueError(f"an image of {rows} x {columns} is too small to pad for this convolution")
    return _depthwise(x, weights, bias, taps, sources)


def _single(name: str, definition: Callable[..., list[Array]], shapes: Callable) -> Callable:
    """A kernel without a backward pass, or `definition` if it is lowered for an accelerator."""

    @jax.jit
    def run(*operands: Array) -> list[Array]:
        results = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes(*operands)]
        fused = partial(call_kernel, name, results)
        return jax.lax.platform_dependent(*operands, cpu=fused, default=definition)

    return run


_swap_axes = _single("swap_axes", lambda x: [x.mT], lambda x: [(len(x), *x.shape[:0:-1])])
swap_axes: Callable[..., Array] = with_adjoint(lambda x: _swap_axes(x)[0], lambda y: swap_axes(y))
convolve_rings = _single(
    "convolve_rings", lambda *operands: [plain.convolve_rings(*operands)], lambda x, *_: [x.shape]
)
orthogonalise = _single(
    "orthogonalise",
    lambda coefficients, *matrices: [plain.orthogonalise(coefficients, x) for x in matrices],
    lambda coefficients, *matrices: [x.shape for x in matrices],
)
