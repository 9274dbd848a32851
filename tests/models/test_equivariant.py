import jax
import numpy as np
import pytest
from flax import nnx

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.grids.rotation import rotate
from pear_jax.layers.ring_convolution import analyse, from_rings, synthesise, to_rings
from pear_jax.models.equivariant import EquivariantConfig
from pear_jax.models.interface import Signature

GRID = HealpixGrid(16)
TOKENS = LatLonGrid.equiangular(16, 48)
SIGNATURE = Signature(GRID, levels=2, surface_in=3, upper_in=1, surface_out=1, upper_out=1)
turn = jax.jit(rotate, static_argnums=2)


@jax.jit
def forecast(model, x):
    surface, upper = model(x[:, :3], x[:, None, 3:])
    return jax.numpy.concatenate([surface, upper[:, 0]], axis=1)


def model_with_weights(seed, size):
    config, random = EquivariantConfig((8, 8), (1, 0)), np.random.default_rng(seed)
    shapes = nnx.eval_shape(lambda: config.build(SIGNATURE, nnx.Rngs(0)))
    return jax.tree.map(lambda w: size * random.standard_normal(w.shape, np.float32), shapes)


def noise(channels):
    return np.random.default_rng(0).standard_normal((2, channels, GRID.size), np.float32)


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


@pytest.mark.parametrize(("seed", "size"), [(0, 0.3), (1, 1.0), (2, 5.0)])
def test_quarter_turns_are_exact_for_any_weights(seed, size):
    model, x = model_with_weights(seed, size), noise(5)
    y = np.asarray(forecast(model, x))
    assert rms(y - y[..., GRID.quarter_turn]) > 0.1
    for _ in range(3):
        x, y = x[..., GRID.quarter_turn], y[..., GRID.quarter_turn]
        assert np.abs(forecast(model, x) - y).max() < 1e-5


def test_between_quarter_turns_little_of_the_forecast_is_out_of_place():
    model, x = model_with_weights(0, 0.3), noise(5)
    model.skip.kernel.set_value(np.zeros((5, 3), np.float32))  # It would hide the rest.
    y = forecast(model, x)
    for degrees in (4.0, 26.0, 131.0):
        expected = turn(y, degrees, GRID)
        assert rms(forecast(model, turn(x, degrees, GRID)) - expected) < 0.05 * rms(expected - y)


def test_a_change_in_one_place_stays_near_it():
    model, x = model_with_weights(0, 0.3), noise(5)
    nearness = np.cos(np.radians(GRID.cell_latitudes)) * np.cos(np.radians(GRID.cell_longitudes))
    model.skip.kernel.set_value(np.zeros((5, 3), np.float32))
    moved = np.asarray(forecast(model, x + np.float32(nearness > 0.99)) - forecast(model, x))
    assert rms(moved[..., nearness < -0.5]) < 0.02 * rms(moved[..., nearness > 0.9])


def test_the_filters_commute_with_any_turn_even_of_white_noise():
    @jax.jit
    def there_and_back(x):
        return from_rings(synthesise(analyse(to_rings(x, GRID), GRID, TOKENS), GRID, TOKENS), GRID)

    x = noise(5)
    y = there_and_back(x)
    assert rms(y) > 0.05
    np.testing.assert_allclose(there_and_back(turn(x, 17.3, GRID)), turn(y, 17.3, GRID), atol=1e-5)


def test_moments_are_the_value_and_the_slopes_east_and_north():
    def field(grid, east=np.sin, north=np.cos):
        return north(np.radians(grid.cell_latitudes)) * east(np.radians(grid.cell_longitudes))

    moments = jax.jit(lambda x: from_rings(analyse(to_rings(x, GRID), GRID, TOKENS), TOKENS))
    found = np.asarray(moments(field(GRID)[None, None])).reshape(3, 3, -1)
    inside = np.abs(TOKENS.cell_latitudes) < 40
    np.testing.assert_allclose(found[0, 0, inside], field(TOKENS)[inside], atol=0.03)
    slopes = {(0, 1): field(TOKENS, east=np.cos), (1, 0): -field(TOKENS, north=np.sin)}
    for order, slope in slopes.items():
        assert np.corrcoef(found[order][inside], slope[inside])[0, 1] > 0.99


def test_impossible_settings_are_refused():
    with pytest.raises(InputError, match="each scale"):
        EquivariantConfig(widths=(8, 8), depths=(1,))
    with pytest.raises(InputError, match="needs a HEALPix grid"):
        EquivariantConfig().token_grids(TOKENS)
