import jax
import numpy as np
import pytest

from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.training.spectral_losses import amae, amse, errors_by_degree, hse

GRID = LatLonGrid.gaussian(16)


def wave(degree, degrees_east=0, grid=GRID):
    """A sectoral harmonic of unit mean square. Moved, its coherence is cos(degree x angle)."""
    longitude = np.radians(grid.cell_longitudes - degrees_east)
    field = np.cos(np.radians(grid.cell_latitudes)) ** degree * np.cos(degree * longitude)
    return (field / np.sqrt(np.mean(field**2 * grid.area_weights)))[None, None]


@jax.jit
def losses(prediction, target):
    return {loss.__name__: loss(prediction, target, GRID)[0, 0] for loss in (amse, amae, hse)}


@pytest.mark.parametrize("grid", [HealpixGrid(4), GRID], ids=str)
def test_plain_errors_sum_to_the_mean_squared_error_which_the_adjusted_ones_bound(grid):
    prediction, target = np.random.default_rng(0).normal(size=(2, 3, 2, grid.size))
    errors = jax.jit(errors_by_degree, static_argnums=2)(0.3 * prediction + 1, target, grid)
    mean_square = ((0.3 * prediction + 1 - target) ** 2 * grid.area_weights).mean(axis=-1)
    np.testing.assert_allclose(errors.plain.sum(axis=-1), mean_square, rtol=5e-3)
    assert (errors.adjusted >= errors.plain * (1 - 1e-4)).all()


def test_values_for_one_wave_of_half_the_amplitude_and_coherence_one_half():
    plain, adjusted, weight = 0.25 + 0.5, 0.25 + 1.0, (0.5 - 0.4) / 0.6
    small = losses(0.5 * wave(6, 10), wave(6))
    assert small["amse"] == pytest.approx(adjusted, rel=5e-3)
    assert small["amae"] == pytest.approx(adjusted**0.5, rel=5e-3)
    mixed = weight * adjusted**0.5 + (1 - weight) * plain**0.5
    assert small["hse"] == pytest.approx(mixed, rel=5e-3)
    assert losses(0.5 * wave(2, 30), wave(2))["hse"] == pytest.approx(plain**0.5, rel=5e-3)


def test_amse_prefers_the_true_amplitude_where_mse_prefers_the_coherence():
    amplitudes, moved = np.linspace(0.2, 1.4, 13), wave(6, 10)
    adjusted = [losses(amplitude * moved, wave(6))["amse"] for amplitude in amplitudes]
    plain = [np.mean((amplitude * moved - wave(6)) ** 2) for amplitude in amplitudes]
    assert amplitudes[np.argmin(adjusted)] == pytest.approx(1.0)
    assert amplitudes[np.argmin(plain)] == pytest.approx(0.5)


def test_gradients_are_finite_for_exact_and_for_empty_forecasts():
    gradient = jax.jit(jax.grad(lambda *pair: sum(losses(*pair).values())))
    assert np.isfinite(gradient(wave(3), wave(3))).all()
    assert np.isfinite(gradient(0 * wave(3), 0 * wave(3))).all()
    assert np.isfinite(gradient(0 * wave(3), wave(3))).all()
    assert np.vdot(gradient(2 * wave(3), wave(3)), wave(3)) > 0
