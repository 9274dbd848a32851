"""Fused operations, each behind one function that picks its back end."""

from pear_jax.kernels.backends import describe_backend, use_backend
from pear_jax.kernels.einsum import einsum_attention as window_attention

__all__ = ["describe_backend", "use_backend", "window_attention"]
