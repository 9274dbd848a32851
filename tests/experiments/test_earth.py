import numpy as np
import pytest
import xarray as xr

from experiments.earth import claim, resampling, results
from experiments.earth.climate import Climate
from pear_jax.data.fields import Fields
from pear_jax.data.times import DAY, parse_time
from pear_jax.grids import LatLonGrid

FIELDS = Fields(("2m_temperature", "10m_u_component_of_wind", "10m_v_component_of_wind"))


def flow_over_the_poles(grid):
    latitude, longitude = np.radians(grid.cell_latitudes), np.radians(grid.cell_longitudes)
    wave = np.cos(latitude) ** 30 * np.cos(30 * longitude)
    return np.stack([wave, np.sin(latitude) * np.cos(longitude), -np.sin(longitude)])


@pytest.mark.slow
def test_resampling_keeps_short_waves_and_winds_at_the_poles():
    source, target = claim.LATLON, claim.HEALPIX
    found = resampling.resample(flow_over_the_poles(source), FIELDS, source, target)
    np.testing.assert_allclose(found, flow_over_the_poles(target), atol=1e-4)


def test_all_models_share_a_recipe_and_two_get_every_seed():
    configs = claim.configs(600, 3)
    assert [name for name in configs if name.endswith("_2")] == ["pear_2", "pangu_2"]
    for name, config in configs.items():
        assert config.training.seed == int(name[-1])
        assert config.training.steps * config.training.forecasts_per_step == 600
        assert (config.training.optimiser, config.forecast.step) == ("muon", "24h")


def test_ratios_are_geometric_means_with_an_interval_over_seeds():
    models = ["pear_0", "pear_1", "pear_plus_0", "pangu_0", "pangu_1"]
    errors = xr.DataArray(np.exp([0.0, 0.02, 9, 0.2, 0.22]), {"model": models}).expand_dims(
        field=["a", "b"], lead_hours=[24], region=["global", *claim.BANDS], axis=(1, 2, 3)
    )
    errors = errors * xr.DataArray([1, 7], {"field": ["a", "b"]})
    scores = xr.Dataset(
        {"rmse": errors, "count": xr.ones_like(errors.sel(region="global", drop=True))}
    )
    # A difference of -0.2, give or take 4.30 (Student's t for 2 degrees) times 0.01414.
    assert "| global | 0.82 (0.77 to 0.87) |" in claim.ratio_table(scores, [24])
    scores.rmse.loc["pear_0", "b"] *= 4
    assert "| pear_0 | 1.64 (3.27) |" in results.relative_table(scores, "pangu_0", [24])


def test_the_climate_of_an_analytic_year():
    grid, days = LatLonGrid.equiangular(18, 4), np.arange(365)
    latitude, day = np.array(grid.latitudes)[:, None] + np.zeros(4), days[:, None, None]
    summer = np.where((day >= 151) & (day < 243), 1.0, 0.0)
    climate = Climate(
        grid,
        parse_time("2005-01-01") + DAY * days,
        wind=40 - 20 * summer - abs(latitude - 35 - 10 * summer),
        pressure=1000 + 4 * (-1) ** day * (latitude == -55),
        temperature=10 * summer * (latitude > 0),
    )
    figures = dict(climate.figures())
    assert figures["Northern jet, December to February"] == "40.0 m/s at 35°"
    assert figures["Northern jet, June to August"] == "20.0 m/s at 45°"
    assert figures["Southern storm track, June to August"] == "8.0 hPa at 55°"
    assert figures["Northern temperature, July minus January"] == "+10.0 K"
    assert figures["Southern temperature, July minus January"] == "+0.0 K"
