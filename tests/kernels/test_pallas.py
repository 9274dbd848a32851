"""The Pallas kernel, interpreted and lowered. No test here runs on a TPU or GPU."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import pytest

from pear_jax.errors import InputError
from pear_jax.kernels import (
    dispatch,
    kinds,
    pallas,
    pallas_columns,
    pallas_dense,
    pallas_lanes,
    plain,
    use_backend,
)
from pear_jax.kernels.self_check import check_pallas
from tests.accelerators import does_not_compile, forgets_the_bias_gradient, forgets_the_mask
from tests.kernels.cases import (
    CASES,
    assert_close,
    attention_case,
    cotangent_for,
    mlp_case,
    normal,
    with_gradients,
)

SHAPES = {
    "PEAR": partial(attention_case, 128, batch=1, windows=18),
    "Pangu": partial(attention_case, 144, 32, groups=2),
    "ragged and bare": partial(attention_case, 7, 12, groups=0, masked=False),
}
PACKED = {
    "PEAR+": partial(attention_case, 64, 16, groups=2, windows=12),
    "small and bare": partial(attention_case, 16, 12, groups=0, masked=False, windows=16),
    "two registers wide": partial(attention_case, 256, windows=2, heads=1),
}


def by_einsum(function, *operands):
    with use_backend("einsum"):
        return jax.jit(function)(*operands)


@pytest.mark.parametrize(
    ("name", "platform"), [*product(SHAPES, ["tpu", "gpu"]), *product(PACKED, ["tpu"])]
)
def test_each_platforms_tiling_matches_the_definition(name, platform, monkeypatch):
    monkeypatch.setattr(pallas_lanes, "_BLOCK_VALUES", 3 * 8 * 128)  # So there are several runs.
    function, (qkv, bias) = (SHAPES | PACKED)[name]()
    in_lanes = pallas.Tiling(qkv.shape, 1 if bias is None else len(bias), platform).in_lanes
    assert bool(in_lanes) == (platform == "tpu" and name in ("PEAR", *PACKED))
    operands = qkv, bias, function.keywords["labels"]
    target = {"platform": platform, "interpret": True}

    @jax.jit
    def run(*operands):
        attended = pallas.forward(*operands, **target)
        return attended, pallas.backward(*operands, cotangent_for(attended), **target)

    assert_close(run(*operands), by_einsum(with_gradients(function), qkv, bias))


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("name", ["PEAR", "PEAR+", "Pangu"])
def test_both_directions_lower_for_cuda_and_tpu(name, dtype):
    function, operands = (SHAPES | PACKED)[name]()
    labels = function.keywords["labels"]
    run = with_gradients(lambda qkv, bias: pallas.pallas_attention(qkv, bias, labels))
    traced = jax.jit(run).trace(*(x.astype(dtype) for x in operands))
    for platform, call in (("cuda", "@__gpu$xla.gpu.triton"), ("tpu", "@tpu_custom_call")):
        assert traced.lower(lowering_platforms=(platform,)).as_text().count(call) == 2


DENSE = {
    "mlp": partial(mlp_case, 384, 24, 40),
    "layer norm": lambda: (
        partial(dispatch.layer_norm, epsilon=0.1),
        normal((3, 128, 24), (24,), (24,)),
    ),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [(jnp.float32, 1e-5), (jnp.bfloat16, 1e-2)])
@pytest.mark.parametrize("name", DENSE)
def test_the_dense_kernels_match_the_definition_and_lower(name, dtype, tolerance, monkeypatch):
    monkeypatch.setattr(pallas_columns, "_BLOCK_VALUES", 1)  # So gradients add up over 3 programs.
    monkeypatch.setattr(kinds.DenseKind, "check", lambda kind: None)
    function, operands = DENSE[name]()
    operands = [x.astype(dtype) for x in operands]
    with use_backend("pallas"):
        traced = jax.jit(with_gradients(function)).trace(*operands)
    assert traced.lower(lowering_platforms=("tpu",)).as_text().count("@tpu_custom_call") == 2
    expected = by_einsum(with_gradients(function), *(x.astype("float32") for x in operands))
    assert_close(traced.lower().compile()(*operands), expected, tolerance)


def test_a_broken_dense_kernel_is_refused(monkeypatch):
    monkeypatch.setattr(pallas_dense, "kernel", lambda *_: lambda *xs: 1.1 * plain.mlp(*xs))
    function, operands = mlp_case(128, 8, 8)
    with use_backend("pallas"), pytest.raises(InputError, match="mlp on 8 channels, disagrees"):
        function(*operands)


def test_opting_in_works_under_vmap_rematerialisation_and_shard_map():
    function, (qkv, bias) = attention_case()
    mapped = jax.vmap(jax.checkpoint(function), (0, None))
    mesh, whole = jax.make_mesh((1,), ("batch",)), jax.P()
    run = jax.shard_map(
        with_gradients(mapped), mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )
    operands = jnp.stack([qkv, -qkv]), bias
    assert "pallas_call" not in str(jax.make_jaxpr(run)(*operands))
    with use_backend("pallas"):
        assert "pallas_call" in str(jax.make_jaxpr(run)(*operands))
        result = jax.jit(run)(*operands)
    assert_close(result, by_einsum(run, *operands))


def test_windows_too_large_for_the_chip_take_the_plain_path():
    function, operands = CASES["attention global"]()
    with use_backend("pallas"):
        assert "pallas_call" not in str(jax.make_jaxpr(function)(*operands))


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (forgets_the_mask, "disagrees"),
        (forgets_the_bias_gradient, "disagrees"),
        (does_not_compile, "unsupported chip"),
    ],
)
def test_a_broken_kernel_is_refused_on_first_use(broken, message, monkeypatch):
    monkeypatch.setattr(pallas, "pallas_attention", broken)
    check_pallas.cache_clear()
    function, operands = attention_case()
    with use_backend("pallas"), pytest.raises(InputError, match=message):
        jax.jit(function)(*operands)
