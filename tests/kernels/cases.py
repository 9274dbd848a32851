"""Seeded operands for each fused operation, in the shapes that the models use and odd ones."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from pear_jax.kernels import dispatch


def normal(*shapes):
    random = np.random.default_rng(0)
    return [None if s is None else random.standard_normal(s, np.float32) for s in shapes]


def attention_case(tokens=16, width=8, groups=1, masked=True, batch=2, windows=4, heads=2):
    labels = np.random.default_rng(1).integers(-1, 2, (windows, tokens))
    labels[0] = 0
    bias = (groups, heads, tokens, tokens) if groups else None
    operands = normal((batch, windows, tokens, 3, heads, width), bias)
    return partial(dispatch.window_attention, labels=labels if masked else None), operands


def mlp_case(rows=1100, width=48, hidden=112):
    x, *weights = normal((rows, width), (width, hidden), (hidden,), (hidden, width), (width,))
    return dispatch.mlp, [x, *(0.2 * weight for weight in weights)]


def gated_mlp_case(rows=331):
    x, context, *weights = normal((rows, 20), (rows, 9), (29, 64), (64,), (32, 16), (16,))
    return dispatch.gated_mlp, [x, context, *(0.5 * weight for weight in weights)]


def layer_norm_case():
    x, scale, bias = normal((3, 407, 48), (48,), (48,))
    return partial(dispatch.layer_norm, epsilon=0.1), [x + 10, scale, bias]


CASES = {
    "attention 16": attention_case,
    "attention PEAR": partial(attention_case, 128, windows=10),
    "attention Pangu": partial(attention_case, 144, 32, groups=2),
    "attention global": partial(attention_case, 300, 16, 0, masked=False, windows=1),
    "attention ragged": partial(attention_case, 7, 12, groups=4),
    "attention odd": partial(attention_case, 45, windows=2, heads=3),
    "linear": lambda: (dispatch.linear, normal((1, 1301, 32), (32, 80), (80,))),
    "linear without bias": lambda: (dispatch.linear, normal((3, 64), (64, 16), None)),
    "linear beyond the cache": lambda: (dispatch.linear, normal((70, 272), (272, 256), (256,))),
    "linear of any width": lambda: (dispatch.linear, normal((601, 17), (17, 69), (69,))),
    "mlp": mlp_case,
    "gated mlp": gated_mlp_case,
    "complex linear": lambda: (dispatch.complex_linear, normal((2, 3, 11, 48), (3, 24, 48))),
    "swap axes": lambda: (dispatch.swap_axes, normal((2, 19, 3700))),
    "layer norm": layer_norm_case,
}


def cotangent_for(value):
    return jnp.cos(jnp.arange(value.size) % 1009 * 0.7).reshape(value.shape).astype(value.dtype)


def with_gradients(function):
    def run(*operands):
        value, pull_back = jax.vjp(function, *operands)
        return value, pull_back(cotangent_for(value))

    return run


def assert_close(actual, expected, tolerance=1e-5):
    """Each array agrees within `tolerance` times its largest entry."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a, np.float32), np.asarray(b, np.float32)
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(b).max(), equal_nan=False)
