"""A block's branches as whole TPU kernels, interpreted and lowered. Nothing runs on a TPU."""

import jax
import jax.numpy as jnp
import pytest
from flax import nnx

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.kernels import kinds, pallas_layer, use_backend
from pear_jax.layers import WindowBlock
from pear_jax.layers.transformer import BlockSequence
from tests.kernels.cases import assert_close, normal, with_gradients

LAYOUTS = {
    "PEAR's masked windows": {"window": 64, "levels": 2, "shifted": True, "flat_roll": True},
    "windows side by side": {"window": 16},
}


@pytest.fixture
def unchecked(monkeypatch):
    for kind in (kinds.WindowKind, kinds.LayerKind, kinds.DenseKind):
        monkeypatch.setattr(kind, "check", lambda kind: None)


def block_and_tokens(width=16, heads=2, **settings):
    block = WindowBlock(HealpixGrid(8), width, heads, rngs=nnx.Rngs(0), **settings)
    weights, structure = jax.tree.flatten(block)
    levels = [settings["levels"]] if "levels" in settings else []
    x, *noise = normal((2, *levels, 768, width), *(weight.shape for weight in weights))
    return structure.unflatten(a + 0.3 * b for a, b in zip(weights, noise, strict=True)), x


def traced(block, x, backend="pallas", key=None):
    with use_backend(backend):
        return jax.jit(with_gradients(lambda block, x: block(x, key))).trace(block, x)


def fused_branches(program):
    return {name for name in ("attention_layer", "mlp_branch") if name in str(program.jaxpr)}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_block_is_three_kernels_each_way_and_gives_the_same(layout, unchecked):
    block, x = block_and_tokens(**LAYOUTS[layout])
    program = traced(block, x)
    assert fused_branches(program) == {"attention_layer", "mlp_branch"}
    assert program.lower(lowering_platforms=("tpu",)).as_text().count("@tpu_custom_call") == 6
    expected = traced(block, x, "einsum").lower().compile()(block, x)
    assert_close(program.lower().compile()(block, x), expected, 1e-4)


@pytest.mark.parametrize(
    ("settings", "fused"),
    [
        ({"pre_norm": True}, {"attention_layer"}),
        ({"drop_rate": 0.1}, {"attention_layer"}),
        ({"heads": 4}, {"mlp_branch"}),
        ({"window": 256}, {"mlp_branch"}),
        ({"window": 1}, {"mlp_branch"}),
    ],
)
def test_a_branch_that_no_kernel_suits_runs_in_parts(settings, fused, unchecked):
    assert fused_branches(traced(*block_and_tokens(**settings), key=jax.random.key(0))) == fused


def test_a_table_for_other_heads_is_refused(unchecked):
    block, x = block_and_tokens()
    block.attention.position.table = nnx.Param(jnp.zeros((1, 1, 64, 64)))
    with pytest.raises(InputError, match="`bias`"):
        traced(block, x)


def test_adapters_are_called(unchecked):
    block, x = block_and_tokens()
    rngs = nnx.Rngs(1)
    block.attention.qkv = nnx.LoRA(16, 2, 48, base_module=block.attention.qkv, rngs=rngs)
    block.mlp = nnx.LoRA(16, 2, 16, base_module=block.mlp, rngs=rngs)
    assert not fused_branches(traced(block, x))


@pytest.mark.slow
def test_the_layer_keeps_bfloat16_and_has_tangents():
    block, x = block_and_tokens(**LAYOUTS["PEAR's masked windows"])

    def results(backend):
        with use_backend(backend):
            low = jax.tree.map(lambda x: jnp.asarray(x, jnp.bfloat16), (block.attention, x))
            rounded = jax.jit(lambda layer, x: layer(x))(*low)
            assert rounded.dtype == jnp.bfloat16
            return rounded, jax.jit(lambda x: jax.jvp(block, [x], [x[::-1]]))(x)

    (rounded, tangents), (plain, expected) = results("pallas"), results("einsum")
    assert_close(rounded, plain, 0.05)
    assert_close(tangents, expected, 1e-4)


@pytest.mark.slow
def test_gradients_add_up_under_vmap_and_a_scan(unchecked):
    block, x = block_and_tokens(shifted=True)
    blocks = BlockSequence([nnx.clone(block) for _ in range(4)])
    blocks.set_attributes(scan=True, rematerialise=True)
    run = jax.jit(with_gradients(lambda blocks, x: jax.vmap(blocks)(x[:, None])))
    with use_backend("pallas"):
        found = run(blocks, x)
    with use_backend("einsum"):
        assert_close(found, run(blocks, x), 1e-3)


def test_a_layer_that_forgets_its_mask_is_refused(monkeypatch):
    kind = kinds.LayerKind(6, 64, 1, 8, 1, True, jnp.dtype("float32"))
    layer = pallas_layer.attention_layer
    monkeypatch.setattr(pallas_layer, "attention_layer", lambda x, _, *xs: layer(x, None, *xs))
    with pytest.raises(InputError, match="with their linear maps, disagrees"):
        kind.check()
