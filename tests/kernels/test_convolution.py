import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

from pear_jax.kernels import convolve, use_backend
from pear_jax.kernels.convolution import ordered_convolution


def operands(rows, columns):
    random = np.random.default_rng(0)
    shapes = (3, 2, 7, 9, 4), (rows, columns, 4, 5)
    return [random.normal(size=shape).astype("f4") for shape in shapes]


def gradients(function, x, kernel):
    return jax.grad(lambda x, kernel: jnp.sin(function(x, kernel)).sum(), (0, 1))(x, kernel)


@pytest.mark.parametrize("size", [(1, 1), (3, 3), (1, 5), (4, 2)])
def test_values_match_scipy_and_gradients_match_jax(size):
    x, kernel = operands(*size)
    wanted = scipy.signal.correlate(x[0, 1], kernel[..., 2], "valid")[..., 0]
    np.testing.assert_allclose(ordered_convolution(x[0], kernel)[1, ..., 2], wanted, atol=1e-4)

    found = gradients(jax.vmap(ordered_convolution, (0, None)), x, kernel)
    with use_backend("einsum"):
        reference = gradients(jax.vmap(convolve, (0, None)), x, kernel)
    for first, second in zip(found, reference, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-3)


def test_a_loop_compiles_to_the_order_that_xla_is_fast_in():
    def looped(x, kernel):
        return jax.lax.map(lambda x: gradients(ordered_convolution, x, kernel), x)

    program = jax.jit(looped).lower(*operands(3, 3)).compile().as_text()
    assert set(re.findall(r"dim_labels=([\w>-]+)", program)) == {"b01f_01io->b01f"}
