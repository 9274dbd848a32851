"""Spectra, balance, drift and point series on flows whose answers are known."""

import numpy as np
import pytest
import xarray as xr

from pear_jax.data.fields import Fields
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.ingestion.ingest import ingest
from pear_jax.reports.evaluation import render_report
from pear_jax.verification.diagnostics.balance import NEEDED, geostrophic_wind
from pear_jax.verification.evaluate import evaluate
from tests.verification.worlds import Damped, make_store, times_from

FIELDS = Fields((), NEEDED, (850, 500))
RADIUS, ROTATION = 6.371e6, 2 * np.pi / 86164
SPEEDS = np.array([10.0, 20.0])


class Accelerating(Damped):
    """Each step adds a tenth to the wind, and 5 to the geopotential."""

    def rollout(self, states, times, steps, **options):
        for step in range(1, steps + 1):
            state = states[:, -1:].copy()
            state[:, :, :2] += 5 * step
            state[:, :, 2:] *= 1 + step / 10
            yield state


@pytest.fixture(scope="module", params=[HealpixGrid(4), LatLonGrid.equiangular(13, 24)], ids=str)
def grid(request):
    return request.param


@pytest.fixture(scope="module")
def rotation(grid, tmp_path_factory):
    """Diagnostics of solid-body rotation in geostrophic balance."""
    latitude, speed = np.radians(grid.cell_latitudes), SPEEDS[:, None]
    geopotential = 50_000 - RADIUS * ROTATION * speed * np.sin(latitude) ** 2
    state = np.concatenate([geopotential, speed * np.cos(latitude), 0 * geopotential])
    path = tmp_path_factory.mktemp("rotation") / "s.zarr"
    store = make_store(path, times_from("2001-01-01", 4), [state] * 4, grid, FIELDS)
    model = Accelerating("fast", grid, FIELDS)
    return evaluate(model, store, lead="12h", points=["here=31,-14"], maps=())


def test_solid_body_rotation_has_all_its_energy_at_degree_one(rotation):
    energy = rotation.kinetic_energy.sel(detail_hours=12)
    np.testing.assert_allclose(energy.sel(degree=1), np.outer([1.2, 1], SPEEDS) ** 2 / 3, rtol=1e-3)
    assert energy.drop_sel(degree=1).max() < 1e-4


def test_its_geopotential_has_power_at_degree_two(rotation):
    power = rotation.power.sel(source="truth", field="geopotential at 500 hPa", detail_hours=6)
    assert power[2] == pytest.approx((RADIUS * ROTATION * 20) ** 2 * 4 / 45, rel=1e-3)
    assert power.drop_sel(degree=[0, 2]).max() < 1e-6 * power[2]


def test_the_wind_ratio_is_the_excess_over_balance(rotation):
    np.testing.assert_allclose(rotation.wind_ratio.sel(source="truth"), 0, atol=2e-3)
    np.testing.assert_allclose(rotation.wind_ratio[0], [[0.1, 0.1], [0.2, 0.2]], atol=2e-3)
    # The mean of cos(latitude) poleward of 20 degrees is 0.68.
    np.testing.assert_allclose(rotation.geostrophic_wind[1, 0], 0.68 * SPEEDS, rtol=0.04)


def test_a_wave_in_the_geopotential_gives_a_northward_wind(grid):
    latitude, longitude = np.radians([grid.cell_latitudes, grid.cell_longitudes])
    shape = np.sin(latitude) * np.cos(latitude) * np.sin(longitude)
    _, v = geostrophic_wind(2 * ROTATION * RADIUS * np.stack([shape] * 2), grid)
    expected = np.where(np.abs(grid.cell_latitudes) >= 20, np.cos(longitude), np.nan)
    np.testing.assert_allclose(v[0], expected, atol=2e-3)


def test_drift_and_points_follow_the_forecast(rotation):
    drift = rotation.drift.sel(field="geopotential at 500 hPa")
    np.testing.assert_allclose(drift, [[5, 10], [0, 0]], atol=0.01)
    here = rotation.point_series.sel(point="here", field="u_component_of_wind at 500 hPa")
    assert here.point_latitude == pytest.approx(30) and 336 < here.point_longitude < 350
    expected = 20 * np.cos(np.pi / 6) * np.array([[1.1, 1.2], [1, 1]])
    np.testing.assert_allclose(here, expected, rtol=1e-5)


def test_the_report_shows_them(rotation):
    report = render_report(rotation)
    for title in ("Kinetic-energy spectrum", "Ageostrophic over geostrophic, 12 h", "Drift of"):
        assert title in report


@pytest.fixture(scope="module")
def era5(real_data, tmp_path_factory):
    """The real snapshot on its own Gaussian grid and on HEALPix, scored as a steady truth."""
    folder, results = tmp_path_factory.mktemp("era5"), []
    for name in ("F16", "H16"):
        source = real_data / "files" / "era5_tl31_19590102T00.nc"
        one = ingest(source, folder / f"{name}.zarr", name, variables=NEEDED, levels=(1000, 500))
        state, times = one.read([0], one.fields)[0], times_from("2001-01-01", 3)
        store = make_store(folder / f"{name}_held.zarr", times, [state] * 3, one.grid, one.fields)
        scores = evaluate([], store, lead="6h", train="2001", maps=())
        results.append(scores.sel(source="truth", detail_hours=6))
    with xr.open_dataset(source) as raw:
        return raw.sel(level=500).load(), *results


@pytest.mark.slow
def test_real_winds_are_nearly_geostrophic_above_the_boundary_layer(era5):
    _, gaussian, healpix = era5
    surface, aloft = gaussian.wind_ratio.sel(wind_level=[1000, 500])
    assert 10 < gaussian.geostrophic_wind.sel(wind_level=500) < 20
    assert 0.05 < aloft < 0.3 and surface > 2 * aloft
    np.testing.assert_allclose(healpix.wind_ratio, gaussian.wind_ratio, rtol=0.2)


@pytest.mark.slow
def test_the_real_energy_spectrum_sums_to_the_mean_energy_and_falls_steeply(era5):
    raw, *scores = era5
    gaussian, healpix = (each.kinetic_energy.sel(wind_level=500).values for each in scores)
    energy = (raw.u_component_of_wind**2 + raw.v_component_of_wind**2) / 2
    mean = energy.weighted(np.cos(np.radians(raw.latitude))).mean()
    assert gaussian.sum() == pytest.approx(float(mean), rel=0.02)
    # Past the storms' scale the atmosphere's slope is near -3.
    degrees = np.arange(12, 29)
    assert -4 < np.polyfit(np.log(degrees), np.log(gaussian[degrees]), 1)[0] < -2
    # Bilinear regridding spares only the large scales.
    np.testing.assert_allclose(healpix[1:6], gaussian[1:6], rtol=0.15)
