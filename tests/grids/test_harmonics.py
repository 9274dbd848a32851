import healpy
import jax
import numpy as np
import pytest

from pear_jax.grids import HealpixGrid, LatLonGrid, zonal_waves
from pear_jax.grids.harmonics import spherical_harmonics

GRIDS = [
    HealpixGrid(8),
    LatLonGrid.gaussian(16),
    LatLonGrid.equiangular(17, 32),
    LatLonGrid.equiangular(16, 33),
]
on_every_grid = pytest.mark.parametrize("grid", GRIDS, ids=str)


def random_coefficients(degree, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, degree + 1, degree + 1))
    imaginary[:, 0] = 0
    return np.tril(real + 1j * imaginary).astype(np.complex64)


def angles(grid):
    return np.radians(grid.cell_latitudes), np.radians(grid.cell_longitudes)


@on_every_grid
def test_scalars_and_winds_survive_a_round_trip(grid):
    transform = spherical_harmonics(grid)
    first, second = (random_coefficients(transform.degree, seed) for seed in (0, 1))
    np.testing.assert_allclose(transform.analyse(transform.synthesise(first)), first, atol=2e-4)
    first[0] = second[0] = 0
    found = transform.analyse_wind(*transform.synthesise_wind(first, second))
    np.testing.assert_allclose(found, (first, second), atol=2e-3)


def test_power_matches_healpy():
    grid, degree = HealpixGrid(8), 15
    rng = np.random.default_rng(0)
    size = healpy.Alm.getsize(degree)
    alm = rng.normal(size=size) + 1j * rng.normal(size=size) * (np.arange(size) > degree)
    field = healpy.alm2map(alm, grid.nside)[grid.ring_index]
    expected = healpy.alm2cl(alm) * (2 * np.arange(degree + 1) + 1) / (4 * np.pi)
    np.testing.assert_allclose(spherical_harmonics(grid).power(field), expected, rtol=1e-3)


def test_a_large_mean_does_not_leak_into_small_scales():
    grid = HealpixGrid(8)
    spectrum = spherical_harmonics(grid).power(1e5 + 100 * np.sin(angles(grid)[0]))
    assert spectrum[1] == pytest.approx(100**2 / 3, rel=1e-4)
    assert spectrum[2:].max() < 1e-5


@pytest.mark.parametrize("grid", GRIDS[::2], ids=str)
def test_tilted_solid_body_rotation_has_its_energy_at_degree_one(grid):
    latitude, longitude = angles(grid)
    u, v = -30 * np.sin(latitude) * np.cos(longitude), 30 * np.sin(longitude)
    transform = spherical_harmonics(grid)
    energy = transform.kinetic_energy(u, v)
    np.testing.assert_allclose(energy, 30**2 / 3 * (np.arange(energy.size) == 1), atol=1e-2)
    vorticity = transform.synthesise(transform.analyse_wind(u, v)[0])
    np.testing.assert_allclose(vorticity, 60 * np.cos(latitude) * np.cos(longitude), atol=1e-2)


@pytest.mark.parametrize("grid", GRIDS[::2], ids=str)
def test_gradient_of_a_polynomial(grid):
    latitude, longitude = angles(grid)
    east, north = spherical_harmonics(grid).gradient(np.sin(2 * latitude) * np.cos(longitude))
    np.testing.assert_allclose(east, -2 * np.sin(latitude) * np.sin(longitude), atol=1e-4)
    np.testing.assert_allclose(north, 2 * np.cos(2 * latitude) * np.cos(longitude), atol=1e-4)


def test_the_chirp_transform_of_large_grids_equals_the_dense_one():
    grid = HealpixGrid(4)
    field = np.random.default_rng(0).normal(size=(3, grid.size)).astype(np.float32)

    def there_and_back(kind):
        method = kind(grid, 8)
        return jax.jit(lambda x: (method.to_waves(x), method.from_waves(method.to_waves(x))))(field)

    pairs = zip(
        *map(there_and_back, (zonal_waves._ChirpRings, zonal_waves._DenseRings)), strict=True
    )
    for chirp, dense in pairs:
        np.testing.assert_allclose(chirp, dense, atol=1e-5)
