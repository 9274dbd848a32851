import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

from pear_jax.kernels import dispatch, use_backend
from pear_jax.kernels.cpu.library import load_kernels
from tests.kernels.cases import CASES, assert_close, attention_case, with_gradients


@pytest.fixture(autouse=True)
def fused():
    if not load_kernels():
        pytest.skip("no C++ compiler")
    with use_backend("auto"):
        yield


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_match_the_definition(name):
    function, operands = CASES[name]()
    run = jax.jit(with_gradients(function))
    assert "ffi_call" in str(run.trace(*operands).jaxpr)
    result = run(*operands)
    with use_backend("einsum"):
        assert "ffi_call" not in str(run.trace(*operands).jaxpr)
        assert_close(result, run(*operands))
    for _ in range(3):
        jax.tree.map(np.testing.assert_array_equal, run(*operands), result)


@pytest.mark.parametrize("seed", range(6))
def test_attention_matches_on_random_shapes(seed):
    tokens, quads, groups, run, heads = np.random.default_rng(seed).integers(1, [70, 6, 4, 4, 4])
    function, (qkv, bias) = attention_case(
        tokens, 4 * quads, groups, seed % 2, 1, groups * run, heads
    )
    # Scores far below zero would overflow in any padding that the kernel forgot to mask.
    operands = 3 * qkv, bias - 200
    run = jax.jit(with_gradients(function))
    result = run(*operands)
    with use_backend("einsum"):
        assert_close(result, run(*operands), 2e-4)


def test_the_gradient_of_data_is_not_computed():
    function, (x, *weights) = CASES["linear"]()
    run = jax.jit(lambda x, *weights: with_gradients(partial(function, x))(*weights))
    call = re.search(r"@pear_linear_backward.*-> \((\S+),", run.lower(x, *weights).as_text())
    assert call[1] == "tensor<0xf32>"
    result = run(x, *weights)
    with use_backend("einsum"):
        assert_close(result, run(x, *weights))


def test_gelu_is_exact():
    x = np.linspace(-12, 12, 16000, dtype=np.float32).reshape(-1, 16)
    eye = np.eye(16, dtype=np.float32)
    y, pull_back = jax.vjp(lambda x: dispatch.mlp(x, eye, None, eye, None), x)
    exact = x.astype(np.float64)
    slope = ndtr(exact) + exact * np.exp(-(exact**2) / 2) / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(y, exact * ndtr(exact), atol=3e-7, rtol=2e-7)
    np.testing.assert_allclose(pull_back(np.ones_like(x))[0], slope, atol=5e-7)


def test_huge_scores_pick_one_value():
    _, (qkv, _) = attention_case(tokens=32)
    bias = np.where(np.eye(32), 1e4, -np.inf).astype(np.float32) * np.ones((1, 2, 1, 1), np.float32)
    np.testing.assert_allclose(dispatch.window_attention(qkv, bias), qkv[:, :, :, 2], atol=1e-6)


def test_nan_reaches_its_own_window_and_no_other():
    function, (qkv, bias) = attention_case(tokens=20)
    qkv[0, 1, 3, 1, 0, 0] = np.nan
    expected = np.zeros((2, 4, 20, 2, 8), bool)
    expected[0, 1, :, 0] = True
    np.testing.assert_array_equal(np.isnan(function(qkv, bias)), expected)


@pytest.mark.parametrize("name", ["attention 16", "mlp"])
def test_bfloat16_keeps_its_type(name):
    function, operands = CASES[name]()
    run = jax.jit(with_gradients(function))
    result = run(*(x.astype(jnp.bfloat16) for x in operands))
    assert {x.dtype for x in jax.tree.leaves(result)} == {jnp.dtype(jnp.bfloat16)}
    assert_close(result, run(*operands), 0.05)


@pytest.mark.parametrize("name", ["attention 16", "layer norm"])
def test_vmap_and_rematerialisation(name):
    function, (x, *weights) = CASES[name]()

    @jax.jit
    def run(xs):
        each = jax.vmap(lambda x: with_gradients(jax.checkpoint(function))(x, *weights))(xs)
        mapped = jax.vmap(function, (0, *[None] * len(weights)))
        return each, with_gradients(mapped)(xs, *weights)

    xs = np.stack([x, x[::-1]])
    result = run(xs)
    with use_backend("einsum"):
        assert_close(result, run(xs))


def test_lowering_for_an_accelerator_leaves_the_custom_calls_out():
    function, operands = attention_case()
    traced = jax.jit(with_gradients(function)).trace(*operands)
    assert "@pear_attention_backward" in traced.lower().as_text()
    for platform in ("tpu", "cuda"):
        assert "@pear_" not in traced.lower(lowering_platforms=(platform,)).as_text()


def test_a_mesh_of_absent_accelerators_gets_their_own_program():
    function, operands = attention_case()
    chip = jax.sharding.AbstractDevice("TPU v5 lite", 1, "tpu")
    mesh = jax.sharding.AbstractMesh((1,), ("batch",), abstract_device=chip)
    with jax.sharding.use_abstract_mesh(mesh):
        assert "ffi_call" not in str(jax.make_jaxpr(function)(*operands))


def test_unsuited_shapes_take_the_plain_path():
    function, operands = attention_case(width=6)
    assert "ffi_call" not in str(jax.make_jaxpr(function)(*operands))
    assert dispatch.linear(np.ones((0, 16)), np.ones((16, 32))).shape == (0, 32)
    np.testing.assert_array_equal(dispatch.linear(np.ones((2, 5)), np.ones((5, 3))), 5)


@pytest.mark.parametrize(
    ("bias", "labels"),
    [((1, 2, 16, 8), (4, 16)), ((3, 2, 16, 16), (4, 16)), ((1, 2, 16, 16), (2, 16))],
)
def test_mismatched_shapes_are_refused(bias, labels):
    with pytest.raises(ValueError, match=r"shape|groups"):
        dispatch.window_attention(np.ones((1, 4, 16, 3, 2, 8)), np.ones(bias), np.ones(labels, int))
