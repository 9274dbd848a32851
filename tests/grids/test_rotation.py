import healpy
import jax
import numpy as np
import pytest

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.grids.rotation import rotate

HEALPIX = HealpixGrid(8)
turn = jax.jit(rotate, static_argnums=(2, 3))


def noise(grid):
    return np.random.default_rng(0).standard_normal((2, grid.size)).astype(np.float32)


def waves(grid, east=0.0):
    """Two fields that are smooth at the poles, moved `east` degrees."""
    latitude, longitude = np.radians(grid.cell_latitudes), np.radians(grid.cell_longitudes - east)
    first = np.cos(latitude) * np.cos(longitude) + np.sin(latitude)
    return np.stack([first, np.cos(latitude) ** 6 * np.sin(6 * longitude + 1)]).astype(np.float32)


@pytest.mark.parametrize("interpolation", ["spectral", "linear"])
@pytest.mark.parametrize("degrees", [0.0, 90.0, 180.0, 270.0, -90.0, 450.0])
def test_quarter_turns_are_exact_permutations(degrees, interpolation):
    x = noise(HEALPIX)
    source = healpy.ang2pix(
        8, HEALPIX.cell_longitudes - degrees, HEALPIX.cell_latitudes, nest=True, lonlat=True
    )
    np.testing.assert_array_equal(turn(x, degrees, HEALPIX, interpolation), x[:, source])


@pytest.mark.parametrize("degrees", [3.0, 45.0, 100.7, -33.0, 359.0])
def test_linear_interpolation_matches_healpy(degrees):
    x = noise(HEALPIX)
    expected = healpy.get_interp_val(
        x, HEALPIX.cell_longitudes - degrees, HEALPIX.cell_latitudes, nest=True, lonlat=True
    )
    np.testing.assert_allclose(turn(x, degrees, HEALPIX, "linear"), expected, atol=2e-5)


@pytest.mark.parametrize(
    "grid", [HEALPIX, LatLonGrid.equiangular(9, 18), LatLonGrid.equiangular(8, 15)], ids=str
)
def test_spectral_interpolation_moves_waves_east(grid):
    for degrees in np.random.default_rng(1).uniform(-360, 360, 8).tolist():
        turned = turn(waves(grid), degrees, grid, "spectral")
        error = np.abs(turned - waves(grid, degrees))
        assert error[0].max() < 1e-5
        # The three shortest HEALPix rings have too few cells for wave 6.
        assert error[1, np.abs(grid.cell_latitudes) < 70].max() < 1e-5


def test_turning_keeps_each_rings_mean_under_vmap():
    x = noise(HEALPIX)[0]
    angles = np.random.default_rng(2).uniform(0, 360, 5)
    turned = jax.jit(jax.vmap(lambda degrees: rotate(x, degrees, HEALPIX)))(angles)
    ring = np.unique(HEALPIX.cell_latitudes, return_inverse=True)[1]
    for field in np.asarray(turned):
        assert np.abs(field - x).mean() > 0.1
        np.testing.assert_allclose(np.bincount(ring, field), np.bincount(ring, x), atol=1e-4)


def test_unknown_interpolation_is_refused():
    with pytest.raises(InputError, match="linear"):
        rotate(noise(HEALPIX), 3.0, HEALPIX, "bilinear")
