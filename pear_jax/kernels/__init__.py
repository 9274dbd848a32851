"""Fused operations, each behind one function that picks its back end."""

from pear_jax.kernels.backends import describe_backend, use_backend
from pear_jax.kernels.dispatch import convolve, layer_norm, linear, mlp, window_attention

__all__ = [
    "convolve",
    "describe_backend",
    "layer_norm",
    "linear",
    "mlp",
    "use_backend",
    "window_attention",
]
