"""Checks the Pallas kernel against einsum on first use, as it has never run on a TPU or GPU."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from pear_jax.errors import InputError
from pear_jax.kernels import pallas
from pear_jax.kernels.einsum import einsum_attention
from pear_jax.kernels.pallas_lanes import LANES
from pear_jax.wording import first_line

Value = TypeVar("Value")

TOLERANCE = 0.03
"""Relative to each result's norm. Accelerators multiply in as few as 8 bits by default."""

_FIX = "Unset PEAR_KERNELS, and please report the output of `pear doctor`."


@functools.cache
def check_pallas(tokens: int, width: int, dtype: DTypeLike, biased: bool, masked: bool) -> None:
    """Compare values and gradients with einsum's, for this kind of window, on this device."""
    random = np.random.default_rng(0)
    windows = 4 * max(LANES // tokens, 1)  # Enough for the tiling that a model's windows get.
    qkv = random.standard_normal((2, windows, tokens, 3, 2, width)).astype(dtype)
    bias = random.standard_normal((2, 2, tokens, tokens)).astype(dtype) if biased else None
    labels = random.integers(0, 2, (windows, tokens), np.int32) if masked else None
    cotangent = random.standard_normal(qkv[:, :, :, 0].shape).astype(dtype)

    def results(attention: Callable[..., Array]) -> Callable[[], object]:
        def run(qkv: Array, bias: Array | None) -> object:
            attended, pull_back = jax.vjp(lambda *xs: attention(*xs, labels), qkv, bias)
            return attended, pull_back(cotangent)

        return lambda: jax.jit(run)(qkv, bias)

    kernel, definition = results(pallas.pallas_attention), results(einsum_attention)
    outside_any_trace(lambda: compare(subject(tokens, width, masked), kernel, definition))


def outside_any_trace(work: Callable[[], Value]) -> Value:
    """Call `work` on another thread, which knows nothing of what this one may be tracing."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


def compare(subject: str, kernel: Callable[[], object], definition: Callable[[], object]) -> None:
    """Raise an `InputError` unless `kernel` runs, and gives the arrays that `definition` does."""

    def arrays(run: Callable[[], object]) -> list[np.ndarray]:
        return [np.asarray(x, np.float32) for x in jax.tree.leaves(run())]

    expected = arrays(definition)
    try:
        found = arrays(kernel)
    except Exception as error:
        raise InputError(f"{subject} does not run here: {first_line(error)}.\n{_FIX}") from error
    for a, b in zip(found, expected, strict=True):
        if not np.linalg.norm(a - b) <= TOLERANCE * np.linalg.norm(b) + 1e-4:
            raise InputError(f"{subject} disagrees with einsum on this device.\n{_FIX}")


def subject(tokens: int, width: int, masked: bool) -> str:
    """The kernel for this kind of window, as the start of a message."""
    windows = "masked windows" if masked else "windows"
    return f"the Pallas kernel, for {windows} of {tokens} tokens and heads of width {width},"
