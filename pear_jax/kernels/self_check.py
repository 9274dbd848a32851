"""Checks the Pallas kernel against einsum on first use, as it has never run on a TPU or GPU."""

import functools
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from pear_jax.errors import InputError
from pear_jax.kernels import pallas
from pear_jax.kernels.einsum import einsum_attention

TOLERANCE = 0.03
"""Relative to each result's norm. Accelerators multiply in as few as 8 bits by default."""

_FIX = "Unset PEAR_KERNELS to use plain JAX, and please report this."


@functools.cache
def check_pallas(tokens: int, width: int, dtype: DTypeLike, biased: bool, masked: bool) -> None:
    """Compare values and gradients with einsum's, for this kind of window, on this device."""
    random = np.random.default_rng(0)
    qkv = random.standard_normal((2, 4, tokens, 3, 2, width)).astype(dtype)
    bias = random.standard_normal((2, 2, tokens, tokens)).astype(dtype) if biased else None
    labels = random.integers(0, 2, (4, tokens), np.int32) if masked else None
    cotangent = random.standard_normal(qkv[:, :, :, 0].shape).astype(dtype)

    def results(attention: Callable[..., Array]) -> list[np.ndarray]:
        def run(qkv: Array, bias: Array | None) -> object:
            attended, pull_back = jax.vjp(lambda *xs: attention(*xs, labels), qkv, bias)
            return attended, pull_back(cotangent)

        return [np.asarray(x, np.float32) for x in jax.tree.leaves(jax.jit(run)(qkv, bias))]

    windows = "masked windows" if masked else "windows"
    subject = f"the Pallas kernel, for {windows} of {tokens} tokens and heads of width {width},"
    # The caller is in the middle of a trace, which another thread knows nothing of.
    with ThreadPoolExecutor(1) as thread:
        expected = thread.submit(results, einsum_attention).result()
        try:
            found = thread.submit(results, pallas.pallas_attention).result()
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"{subject} does not run here: {cause}\n{_FIX}") from error
    for a, b in zip(found, expected, strict=True):
        if not np.linalg.norm(a - b) <= TOLERANCE * np.linalg.norm(b) + 1e-4:
            raise InputError(f"{subject} disagrees with einsum on this device.\n{_FIX}")
    logging.getLogger(__name__).info("Checked %s against einsum.", subject)
