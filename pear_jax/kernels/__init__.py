"""Window attention behind one function."""

from pear_jax.kernels.einsum import einsum_attention as window_attention

__all__ = ["window_attention"]
