"""Coordinates that were rounded on their way into a file, and integers that only look signed."""

import healpy
import netCDF4
import numpy as np
import pytest
import xarray as xr

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.ingestion.readers.layouts import axes_layout, points_layout
from tests.ingestion.files import TIMES, clean, ingested, written

NORTH, EAST = np.linspace(-90, 90, 721), np.arange(1440) / 4


def summed(first, step, count):
    return np.cumsum(np.r_[first, np.full(count - 1, step)].astype("f4"), dtype="f4")


@pytest.mark.parametrize(
    ("stated", "meant"),
    [
        (EAST.round(1), EAST),
        ((EAST + 0.125).round(1), EAST + 0.125),
        ((EAST - 180)[::-1].round(1), (EAST - 180)[::-1]),
        (summed(0, 0.1, 3600), np.arange(3600) / 10),
        (summed(-180, 0.1, 3601), np.arange(3601) / 10 - 180),
        (0.703 * np.arange(512), 0.703125 * np.arange(512)),
        (np.r_[EAST, 359.99], np.r_[EAST, 360]),
    ],
)
def test_rounded_longitudes_are_put_where_they_were_meant(stated, meant):
    layout = axes_layout(np.linspace(-90, 90, 3), stated)
    assert layout.grid.size == 3 * np.unique(meant.round(6) % 360).size
    found = np.tile(meant, 3)[layout.points]
    assert np.abs((found - layout.grid.cell_longitudes + 180) % 360 - 180).max() < 2e-3


@pytest.mark.parametrize("stated", [summed(-90, 0.1, 1801), NORTH * 1.0001, NORTH[1:-1].round(1)])
def test_rounded_latitudes_reach_the_poles(stated):
    layout = axes_layout(stated, EAST[::40])
    np.testing.assert_allclose(layout.grid.cell_latitudes, stated[layout.points // 36], atol=0.01)


@pytest.mark.parametrize(("north", "east"), [(NORTH, EAST[:-1]), (NORTH[2:], EAST)])
def test_a_lacking_column_or_polar_cap_is_no_rounding_error(north, east):
    with pytest.raises(InputError, match="regional"):
        axes_layout(north, east)


def test_points_with_noise_form_their_rows():
    exact = [axis.ravel() for axis in np.meshgrid(NORTH[::20], EAST[::20], indexing="ij")]
    noise = np.random.default_rng(0).uniform(-4e-3, 4e-3, (2, exact[0].size))
    layout = points_layout(*(exact + noise))
    np.testing.assert_allclose(layout.grid.cell_latitudes, exact[0][layout.points], atol=5e-3)
    east = exact[1][layout.points] - layout.grid.cell_longitudes
    assert np.abs((east + 180) % 360 - 180).max() < 5e-3


def test_rounded_healpix_centres_state_their_order():
    east, north = healpy.pix2ang(16, np.arange(3072), lonlat=True)
    layout = points_layout(north.round(2), east.round(2))
    assert layout.grid == HealpixGrid(16)
    np.testing.assert_array_equal(layout.points, healpy.nest2ring(16, np.arange(3072)))


@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": np.int16([0, -6])},
        {"valid_min": np.int16(0), "valid_max": np.int16(-6)},
        {"valid_range": np.int32([0, 65530])},
        {"missing_value": np.int16(-2)},
    ],
)
def test_bounds_and_marks_are_as_unsigned_as_the_values(tmp_path, attrs):
    counts = np.linspace(0, 65530, 19 * 36).astype("u2").reshape(1, 19, 36)
    counts[0, 5, 5] = 65534
    (path,) = written(tmp_path, xr.Dataset(coords=clean(times=TIMES[:1]).coords))
    with netCDF4.Dataset(path, "a") as file:
        variable = file.createVariable("t2m", "i2", ("time", "latitude", "longitude"))
        variable[:] = counts.view("i2")
        variable.setncatts({"_Unsigned": "true", "scale_factor": 1e-3, "add_offset": 250.0} | attrs)
    found = ingested(tmp_path, path, grid="10", method="bilinear", fill=200)["2m_temperature"]
    right = np.where(counts > 65530, 200, 250 + 1e-3 * counts)
    np.testing.assert_allclose(found[:, ::-1], right, atol=1e-3)
