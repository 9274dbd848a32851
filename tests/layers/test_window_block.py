import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx
from jax.sharding import PartitionSpec

from pear_jax import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.layers import WindowBlock, pad_faces
from pear_jax.models.pear import PearConfig
from tests.kernels.cases import assert_close, normal, with_gradients
from tests.models.building import call, randomised

GRID = HealpixGrid(4)


def block(**options):
    return randomised(
        nnx.eval_shape(lambda: WindowBlock(GRID, 8, 2, window=16, **options, rngs=nnx.Rngs(0)))
    )


def test_two_blocks_are_a_stage_of_pear():
    config = PearConfig(width=8, heads=2, window=16)
    stage = randomised(nnx.eval_shape(lambda: config.stage(GRID, 4, 1, 2, nnx.Rngs(0))))
    (x,) = normal((1, 4, GRID.size, 8))
    expected = call(stage, x)
    for index, theirs in enumerate(stage.blocks):
        ours = block(levels=4, flat_roll=True, shifted=index == 1)
        nnx.update(ours, nnx.state(theirs))
        x = call(ours, x)
    assert_close(x, expected)


def test_a_shifted_block_crosses_window_borders_and_commutes_with_a_quarter_turn():
    (x,) = normal((1, GRID.size, 8))
    nudged = x + (np.arange(GRID.size) // 16 == 5)[:, None].astype(np.float32)
    y, moved, turned = call(
        block(shifted=True), np.concatenate([x, nudged, x[:, GRID.quarter_turn]])
    )
    assert 1 < len(set(np.flatnonzero(np.abs(moved - y).max(axis=1) > 1e-4) // 16)) < 12
    assert_close(turned, y[GRID.quarter_turn])


@pytest.mark.slow
def test_a_sample_split_over_devices_has_the_same_derivatives():
    program = "from tests.layers.test_window_block import on_four_devices as run; run()"
    subprocess.run(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[2], check=True, timeout=300
    )


def on_four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    layer, (x,) = block(shifted=True), normal((1, GRID.size, 8))
    mesh = jax.make_mesh((4,), ("cell",), (jax.sharding.AxisType.Auto,))
    cells = PartitionSpec(None, "cell")

    def split(function, check=True):
        return jax.shard_map(function, mesh=mesh, in_specs=cells, out_specs=cells, check_vma=check)

    def derivatives(function):
        return jax.jit(lambda x: jax.jvp(with_gradients(function), [x], [x[:, ::-1]]))(x)

    expected = derivatives(layer)
    for check in (True, False):
        assert_close(derivatives(split(lambda x: layer(x), check)), expected, 1e-4)
    with pytest.raises(InputError, match="split over"):
        jax.eval_shape(split(lambda x: pad_faces(x, 1)), x)
