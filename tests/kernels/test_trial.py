"""What `auto` does on a GPU or TPU, which a CPU stands in for."""

import logging
import time

import jax
import pytest
from flax import nnx

from pear_jax.grids import HealpixGrid
from pear_jax.kernels import backends, describe_backend, trial, use_backend
from pear_jax.kernels.einsum import einsum_attention
from pear_jax.layers import WindowBlock
from pear_jax.layers.patches import from_patches, to_patches
from tests import accelerators
from tests.accelerators import pretend_accelerator
from tests.kernels.cases import assert_close, attention_case, normal, with_gradients


def takes_pallas(**shape):
    function, operands = attention_case(**shape)
    return "pallas_call" in str(jax.make_jaxpr(function)(*operands))


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_the_faster_is_taken_after_one_trial(monkeypatch, caplog):
    timings = pretend_accelerator(monkeypatch)
    assert describe_backend() == "the faster of Pallas and einsum"
    assert takes_pallas() and takes_pallas(batch=3) and len(timings) == 1
    # What was timed is the same layer on two back ends.
    assert_close(timings[0]["pallas"](), timings[0]["einsum"]())
    assert not warnings(caplog)


def test_a_slower_kernel_is_left_without_a_warning(monkeypatch, caplog):
    used = []

    def kernel(*operands):
        used.append(True)
        return einsum_attention(*operands)

    timings = pretend_accelerator(monkeypatch, kernel, pallas_seconds=3.0)
    takes_pallas()
    used.clear()
    takes_pallas(batch=3)
    assert len(timings) == 1 and not used and not warnings(caplog)


def fails_only_at_full_size(qkv, bias, labels):
    return einsum_attention(qkv, bias, labels) * (float("nan") if qkv.shape[4] == 3 else 1)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (accelerators.does_not_compile, "does not run here: unsupported chip. Falling"),
        (accelerators.forgets_the_mask, "disagrees"),
        (accelerators.forgets_the_bias_gradient, "disagrees"),
        (fails_only_at_full_size, "disagrees"),
    ],
)
def test_a_failure_falls_back_with_one_notice(kernel, cause, monkeypatch, caplog):
    pretend_accelerator(monkeypatch, kernel)
    for tokens in (16, 8):
        function, operands = attention_case(tokens, heads=3)
        traced = str(jax.make_jaxpr(function)(*operands))
        with use_backend("einsum"):
            assert traced == str(jax.make_jaxpr(function)(*operands))
    (notice,) = warnings(caplog)
    assert cause in notice and "\n" not in notice


def test_no_trial_is_held_by_one_of_several_hosts_or_for_the_cpu(monkeypatch):
    timings = pretend_accelerator(monkeypatch)
    with jax.default_device(jax.devices("cpu")[0]):
        assert not takes_pallas()
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    assert not takes_pallas() and not timings


@pytest.mark.slow
def test_a_block_on_a_tpu_takes_every_kernel_and_gives_the_same(monkeypatch):
    block = WindowBlock(HealpixGrid(4), 8, 1, shifted=True, rngs=nnx.Rngs(0))
    (x,) = normal((2, 2, 192, 8))
    run = jax.jit(with_gradients(lambda x: jax.vmap(block)(x)))
    with use_backend("einsum"):
        expected = run(x)
    pretend_accelerator(monkeypatch)
    with backends.pallas_only_for(Everything()):
        traced = run.trace(x)
    assert all(name in str(traced.jaxpr) for name in ("window_att", "norm_back", "layout_con"))
    assert_close(traced.lower().compile()(x), expected)


def test_beside_the_kernel_no_queries_are_kept_for_the_gradient(monkeypatch):
    block = WindowBlock(HealpixGrid(4), 8, 1, rngs=nnx.Rngs(0))
    (x,) = normal((2, 192, 8))

    def keeps_them():
        kept = jax.eval_shape(lambda x: jax.vjp(block.attention, x)[1], x)
        return any(array.size >= 3 * x.size for array in jax.tree.leaves(kept))

    pretend_accelerator(monkeypatch)
    with backends.pallas_only_for(Everything()):
        assert not keeps_them()
    with use_backend("einsum"):
        assert keeps_them()


@pytest.mark.parametrize(
    ("function", "shape"), [(to_patches, (2, 3, 4, 80)), (from_patches, (2, 2, 5, 96))]
)
def test_a_tpus_way_to_and_from_patches_gives_the_same(function, shape, monkeypatch):
    (x,) = normal(shape)
    run = jax.jit(with_gradients(jax.vmap(lambda x: function(x[None], 2, 16)[0])))
    expected = run(x), function(x, 2, 16)
    pretend_accelerator(monkeypatch)
    with backends.pallas_only_for(Everything()):
        assert "layout_constraint" in str(run.trace(x).jaxpr)
        assert_close((run(x), function(x, 2, 16)), expected)


class Everything:
    def __contains__(self, kind):
        return True


def test_the_clock_tells_slow_from_fast():
    seconds = trial._least_seconds({"pallas": lambda: time.sleep(0.002), "einsum": lambda: None})
    assert seconds["pallas"] >= 0.002
    assert trial.Trial(seconds=seconds).winner == "einsum"
