"""Fused operations, each behind one function that picks its back end."""

from pear_jax.kernels.backends import describe_backend, use_backend
from pear_jax.kernels.dispatch import (
    complex_linear,
    convolve,
    gated_mlp,
    layer_norm,
    linear,
    mlp,
    swap_axes,
    window_attention,
)

__all__ = [
    "complex_linear",
    "convolve",
    "describe_backend",
    "gated_mlp",
    "layer_norm",
    "linear",
    "mlp",
    "swap_axes",
    "use_backend",
    "window_attention",
]
