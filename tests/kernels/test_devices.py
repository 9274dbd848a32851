"""The kernels on several emulated devices, which needs a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from pear_jax.kernels import dispatch, use_backend
from tests.kernels.cases import assert_close, normal


def loss(weights, x):
    kernel, scale, bias = weights
    qkv = dispatch.linear(dispatch.layer_norm(x, scale, scale, 1e-5), 0.1 * kernel)
    attended = dispatch.window_attention(qkv.reshape(*x.shape[:3], 3, 2, 8), bias)
    return (attended**2).sum()


def check_every_kind_of_parallelism():
    x, *weights = normal((4, 6, 128, 16), (16, 48), (16,), (1, 2, 128, 128))
    gradient = jax.grad(loss)
    with use_backend("einsum"):
        expected = jax.jit(gradient)(weights, x)

    def summed(weights, x):
        return jax.lax.psum(gradient(weights, x), "batch")

    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((4,), ("batch",), (kind,))
        sharded = jax.device_put(x, NamedSharding(mesh, P("batch")))
        with jax.set_mesh(mesh):
            assert_close(jax.jit(gradient)(weights, sharded), expected)
    assert_close(jax.jit(gradient)(weights, sharded), expected)
    layout = {"mesh": mesh, "in_specs": (P(), P("batch")), "out_specs": P()}
    assert_close(jax.jit(jax.shard_map(gradient, **layout))(weights, x), expected)
    manual = jax.jit(jax.shard_map(summed, **layout, check_vma=False))
    assert "@pear_attention_backward" in manual.lower(weights, x).as_text()
    for _ in range(50):  # A deadlock would need the threads to meet in one way.
        assert_close(manual(weights, x), expected)
    copies = jax.pmap(summed, "batch", in_axes=(None, 0))(weights, x[:, None])
    assert_close([np.asarray(copy)[0] for copy in copies], expected)


@pytest.mark.slow
def test_gradients_agree_on_four_devices():
    subprocess.run(
        [sys.executable, "-m", "tests.kernels.test_devices"],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": "4"},
        cwd=Path(__file__).parents[2],
        check=True,
        timeout=600,
    )


if __name__ == "__main__":
    check_every_kind_of_parallelism()
