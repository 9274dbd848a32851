"""Looping over like blocks must change the program and nothing else."""

import jax
import numpy as np
import pytest
from flax import nnx

from pear_jax.grids import HealpixGrid
from pear_jax.grids.windows import WindowGrid
from pear_jax.layers.transformer import Block, BlockSequence, SharedBias
from pear_jax.layers.windows import NestedWindows
from tests.kernels.cases import assert_close, normal, with_gradients

GRID = WindowGrid(HealpixGrid(2), 2, 4, 2)


def stage_of(rates):
    def build():
        rngs = nnx.Rngs(0)
        return BlockSequence(
            [
                Block(
                    16,
                    2,
                    NestedWindows(GRID, index % 2 == 1),
                    SharedBias(2, 8, rngs=rngs),
                    drop_rate=rate,
                    rngs=rngs,
                )
                for index, rate in enumerate(rates)
            ]
        )

    random = np.random.default_rng(0)
    return jax.tree.map(
        lambda x: 0.3 * random.standard_normal(x.shape, np.float32), nnx.eval_shape(build)
    )


def loops(stage):
    return "scan[" in str(jax.make_jaxpr(BlockSequence.__call__)(stage, *normal((1, 96, 16))))


@pytest.mark.parametrize("rematerialise", [False, True])
def test_values_gradients_and_random_draws_are_the_same(rematerialise):
    stage, (x,) = stage_of([0.5] * 4), normal((3, 96, 16))
    run = jax.jit(with_gradients(lambda stage, x: stage(x, jax.random.key(0))))
    expected = run(stage, x)
    stage.scan, stage.rematerialise = True, rematerialise
    assert loops(stage)
    assert_close(run(stage, x), expected)


def test_only_accelerators_loop_and_only_over_like_pairs():
    assert not loops(stage_of([0.0] * 4))
    chip = jax.sharding.AbstractDevice("TPU v5 lite", 1, "tpu")
    with jax.sharding.use_abstract_mesh(
        jax.sharding.AbstractMesh((1,), ("batch",), abstract_device=chip)
    ):
        assert loops(stage_of([0.0] * 4))
        assert not loops(stage_of([0.0] * 5))
        assert not loops(stage_of([0.0, 0.0, 0.1, 0.1]))
