"""Forward mode and second derivatives through the fused kernels, against plain JAX's own."""

from functools import partial

import jax
import jax.numpy as jnp
import pytest

from pear_jax.kernels import convolve, dispatch, use_backend
from pear_jax.kernels.cpu.library import load_kernels
from tests.kernels.cases import (
    assert_close,
    attention_case,
    cotangent_for,
    gated_mlp_case,
    mlp_case,
    normal,
)

CASES = {
    "attention": lambda: attention_case(tokens=4, windows=2, batch=1),
    "linear": lambda: (partial(dispatch.linear, bias=None), normal((3, 16), (16, 16))),
    "mlp": lambda: mlp_case(3, 16, 16),
    "gated mlp": lambda: gated_mlp_case(3),
    "layer norm": lambda: (partial(dispatch.layer_norm, epsilon=0.1), normal((3, 16), 16, 16)),
    "convolution": lambda: (convolve, normal((1, 4, 5, 2), (3, 3, 2, 3))),
}


def tangent(function):
    return lambda *xs: jax.jvp(function, xs, jax.tree.map(cotangent_for, xs))[1]


def gradient(function):
    def loss(xs):
        return sum(jnp.sin(y).sum() for y in jax.tree.leaves(function(*xs)))

    return lambda *xs: jax.grad(loss)(xs)


def looped(function):
    """As in a rollout, where each step is rematerialised and the weights stay the same."""

    def run(x, *weights):
        return jax.lax.map(lambda x: jax.checkpoint(function)(x, *weights), jnp.stack([x, x / 2]))

    return run


def batched(function):
    def run(x, *weights):
        return jax.vmap(lambda x: function(x, *weights), 1)(jnp.stack([x, x / 2], axis=1))

    return run


def assert_matches_einsum(function, operands, backend="auto"):
    if backend == "auto" and not load_kernels():
        pytest.skip("no C++ compiler")
    run = jax.jit(function)
    with use_backend(backend):
        assert "pear_operation" in str(run.trace(*operands).jaxpr)
        found = run(*operands)
    with use_backend("einsum"):
        assert_close(found, run(*operands), 1e-4)


@pytest.mark.parametrize("name", CASES)
def test_hessian_vector_products_match_the_definition(name):
    function, operands = CASES[name]()
    assert_matches_einsum(tangent(gradient(function)), operands)


COMPOSITIONS = {
    "reverse over forward": lambda f: gradient(tangent(f)),
    "reverse over reverse, in a loop": lambda f: gradient(gradient(looped(f))),
    "forward over reverse, in a loop": lambda f: tangent(gradient(looped(f))),
    "forward over reverse, in a batch": lambda f: tangent(gradient(batched(f))),
    "Hessian of the weights": lambda f: jax.hessian(lambda *xs: jnp.sin(f(*xs)).sum(), 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["attention", "convolution"])
@pytest.mark.parametrize("composition", COMPOSITIONS)
def test_transformations_compose(name, composition):
    function, operands = CASES[name]()
    assert_matches_einsum(COMPOSITIONS[composition](function), operands)


@pytest.mark.slow
def test_pallas_has_second_derivatives():
    function, operands = CASES["attention"]()
    assert_matches_einsum(tangent(gradient(function)), operands, "pallas")
