import jax
import numpy as np
import pytest
from flax import nnx

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.layers.folded_rings import (
    FoldedBlock,
    FoldedEmbedding,
    FoldedRecovery,
    LongWaves,
    drop_values,
)
from pear_jax.layers.ring_convolution import from_rings, to_rings
from pear_jax.models.folded import FoldedConfig
from pear_jax.models.interface import Signature
from pear_jax.training.augmentation import mirror_table

GRID, TOKENS = HealpixGrid(4), LatLonGrid.equiangular(4, 12)
SIGNATURE = Signature(GRID, levels=0, surface_in=3, upper_in=0, surface_out=1, upper_out=0)


def with_weights(build):
    random = np.random.default_rng(0)
    shapes = nnx.eval_shape(lambda: build(nnx.Rngs(0)))
    return jax.tree.map(lambda w: 0.3 * random.standard_normal(w.shape, np.float32), shapes)


def test_mirrored_weather_gives_the_mirrored_forecast():
    def build(rngs):
        return nnx.Sequential(
            FoldedEmbedding(GRID, TOKENS, 3, 3, 8, rngs=rngs),
            FoldedBlock(TOKENS, 8, 0.0, rngs=rngs),
            FoldedRecovery(GRID, TOKENS, 8, 2, 2, rngs=rngs),
        )

    layers = with_weights(build).layers
    # Two scalars and a vorticity go in, and a scalar and a vorticity come out.
    layers[0].mix.kernel.set_value(np.eye(3, dtype="f4"))
    layers[2].mix.kernel.set_value(np.eye(2, dtype="f4"))
    forecast = jax.jit(lambda x: layers[2](layers[1](layers[0](x)), on_cells=True))
    x, mirror = (
        np.random.default_rng(1).standard_normal((1, GRID.size, 3), "f4"),
        mirror_table(GRID),
    )
    y = np.asarray(forecast(x))
    assert np.abs(y - y[:, mirror] * [1, -1]).mean() > 0.1
    mirrored = forecast(x[:, mirror] * np.float32([1, 1, -1]))
    np.testing.assert_allclose(mirrored, y[:, mirror] * [1, -1], atol=1e-4 * np.abs(y).max())


def test_a_long_wave_reaches_the_other_pole_with_its_gain_and_phase():
    layer, gains = LongWaves(TOKENS, 8, rngs=nnx.Rngs(0)), np.zeros((2, 6, 8, 4, 4), "f4")
    gains[1, 2, 0, 3, 0] = 0.5
    layer.gains.set_value(gains)
    for linear in (layer.read, layer.write):
        linear.kernel.set_value(np.eye(8, dtype="f4"))
    angle, x = np.radians(TOKENS.longitudes), np.zeros((1, 8, *TOKENS.shape), "f4")
    x[0, 0, 0] = np.cos(2 * angle) + np.cos(3 * angle)
    expected = x.copy()
    expected[0, 0, 3] = -0.5 * np.sin(2 * angle)
    found = from_rings(layer(to_rings(x.reshape(1, 8, -1), TOKENS)), TOKENS)
    np.testing.assert_allclose(found, expected.reshape(1, 8, -1), atol=1e-6)


def test_dropout_drops_its_share_and_keeps_the_mean():
    ones = np.ones((101, 199), "f4")
    dropped = np.asarray(drop_values(ones, 0.25, jax.random.key(0)))
    assert (dropped == 0).mean() == pytest.approx(0.25, abs=0.01)
    assert dropped.mean() == pytest.approx(1, abs=0.015)
    assert drop_values(ones, 0.25, None) is ones


def test_the_network_drops_values_only_with_a_key():
    config = FoldedConfig((8,), (1,), rows=4, dropout=0.5)
    model = with_weights(lambda rngs: config.build(SIGNATURE, rngs))
    x = np.random.default_rng(1).standard_normal((1, 3, GRID.size), "f4")
    forecast = jax.jit(lambda key: model(x, None, key)[0])
    first, again, other = (forecast(jax.random.key(seed)) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).mean() > 0.01


def test_tokens_are_as_far_apart_on_every_fine_grid():
    rows = [FoldedConfig().token_grids(HealpixGrid(nside))[0].rows for nside in (8, 16, 32, 64)]
    assert rows == [16, 32, 32, 32]


@pytest.mark.parametrize("settings", [{"dropout": 1}, {"rows": 1}, {"widths": (4, 8, 8)}])
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=f"model.{min(settings)}"):
        FoldedConfig(**settings)
