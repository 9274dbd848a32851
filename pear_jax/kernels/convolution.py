"""Image convolutions, with a gradient that stays fast inside a loop on a CPU.

XLA's fast CPU convolution takes one order of axes. JAX's gradient uses others, which XLA reorders
everywhere but in a loop's body; so rollouts and accumulation would be ten times slower.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pear_jax.kernels.derivatives import with_kernels

Images = Float[Array, "batch row column c"]
Kernel = Float[Array, "rows columns inputs outputs"]


def plain_convolution(x: Images, kernel: Kernel, margins: tuple[int, int] = (0, 0)) -> Images:
    """XLA's convolution, with `margins` of zeros around the rows and the columns."""
    return jax.lax.conv_general_dilated(
        x,
        kernel,
        window_strides=(1, 1),
        padding=[(margin, margin) for margin in margins],
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=x.shape[-1] // kernel.shape[2],
    )


def _forward(x: Images, kernel: Kernel) -> tuple[Images, None]:
    return plain_convolution(x, kernel), None


def _backward(wanted: object, operands: tuple, kept: None, dy: Images) -> tuple[Images, Kernel]:
    x, kernel = operands
    rows, columns = kernel.shape[:2]
    dx = plain_convolution(dy, jnp.flip(kernel, (0, 1)).swapaxes(2, 3), (rows - 1, columns - 1))
    # The batch takes the channels' place, so the convolution sums over it.
    by_input = plain_convolution(x.swapaxes(0, 3), jnp.moveaxis(dy, 0, 2))
    return dx, jnp.moveaxis(by_input, 0, 2)


ordered_convolution = with_kernels(plain_convolution, _forward, _backward)
"""`plain_convolution` of one group, whose gradients are convolutions in the same order."""
