import jax
import numpy as np
import pytest
from flax import nnx

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.grids.ring_windows import RingWindowGrid
from pear_jax.layers.transformer import Block
from pear_jax.models.interface import Signature
from pear_jax.models.isolatitude import IsolatitudeConfig, RingWindows
from pear_jax.training.configs import load_config

GRID = HealpixGrid(4)
apply = jax.jit(lambda model, *inputs: model(*inputs))


def randomised(build):
    """A module with large seeded weights, made without compiling its initialisers."""
    random = np.random.default_rng(0)
    return jax.tree.map(
        lambda weight: 0.3 * random.standard_normal(weight.shape, np.float32), nnx.eval_shape(build)
    )


def block(cells, shifted=False, levels=4):
    windows = RingWindows(RingWindowGrid(GRID, levels, cells, shifted))
    return randomised(lambda: Block(8, 1, windows, None, rngs=nnx.Rngs(0)))


def tokens(levels=4):
    return np.random.default_rng(1).standard_normal((1, levels, GRID.size, 8), np.float32)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("pear_isolatitude", 1_527_369),  # The thesis's own figure; the others are ours.
        ("pear_isolatitude_conv3", 2_976_105),
        ("pear_isolatitude_conv5", 4_893_033),
        ("pear_isolatitude_convnext", 8_612_457),
    ],
)
def test_parameter_counts(name, count):
    signature = Signature(HealpixGrid(64), 13, 4, 5, 4, 5)
    model = nnx.eval_shape(lambda: load_config(name).model.build(signature, nnx.Rngs(0)))
    assert sum(weight.size for weight in jax.tree.leaves(nnx.state(model, nnx.Param))) == count


@pytest.mark.parametrize("cells", [3, 5, 64])
def test_each_window_is_evenly_spread_around_one_ring(cells):
    windows = RingWindowGrid(GRID, 1, cells, shifted=False)
    members = [row[labels >= 0] for row, labels in zip(windows.source, windows.labels, strict=True)]
    assert sorted(np.concatenate(members)) == list(range(GRID.size))
    for window in members:
        assert len(window) <= cells and np.ptp(GRID.cell_latitudes[window]) == 0
        np.testing.assert_allclose(np.diff(GRID.cell_longitudes[window]), 360 / len(window))


@pytest.mark.parametrize("shifted", [False, True])
def test_attention_commutes_with_any_whole_shift_of_each_ring(shifted):
    layer, x = block(5, shifted), tokens()
    for seed in range(3):
        shift = GRID.shift_along_rings(np.random.default_rng(seed).integers(1, 16, 15))
        expected = apply(layer, x)[:, :, shift]
        np.testing.assert_allclose(apply(layer, x[:, :, shift]), expected, atol=1e-5)


@pytest.mark.parametrize(("shifted", "levels"), [(False, [0, 1]), (True, [0])])
def test_a_token_reaches_only_its_window_and_never_wraps_to_the_top(shifted, levels):
    layer, x = block(5, shifted), tokens()
    ring = np.flatnonzero(GRID.cell_latitudes == 0)
    ring = ring[np.argsort(GRID.cell_longitudes[ring])]
    nudged = x.copy()
    nudged[0, 0, ring[1]] += 1
    moved = np.abs(apply(layer, nudged) - apply(layer, x)).max(axis=(0, 3)) > 1e-6
    assert set(zip(*np.nonzero(moved), strict=True)) == {(d, c) for d in levels for c in ring[1::4]}


def test_the_convolutional_model_commutes_with_a_quarter_turn():
    grid = HealpixGrid(8)
    config = IsolatitudeConfig(width=8, depths=(0, 1, 0), heads=1, patch=4, convolution="conv5")
    model = randomised(lambda: config.build(Signature(grid, 0, 2, 0, 2, 0), nnx.Rngs(0)))
    x = np.random.default_rng(2).standard_normal((1, 2, grid.size), np.float32)
    y, turned = (apply(model, each, None)[0] for each in (x, x[..., grid.quarter_turn]))
    assert np.abs(turned - y).mean() > 0.1
    np.testing.assert_allclose(turned, y[..., grid.quarter_turn], atol=1e-4)


def test_a_grid_too_coarse_for_the_kernel_is_refused():
    with pytest.raises(InputError, match="finer grid"):
        signature = Signature(HealpixGrid(8), 0, 1, 0, 1, 0)
        IsolatitudeConfig(convolution="conv5").build(signature, nnx.Rngs(0))
