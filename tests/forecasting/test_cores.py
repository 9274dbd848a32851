import numpy as np
import pytest
import xarray as xr

from pear_jax.data.fields import PEAR_FIELDS, Fields
from pear_jax.data.times import DAY
from pear_jax.errors import InputError
from pear_jax.forecasting.cores.coupling import CoupledCore
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.grids.regrid import regridder
from pear_jax.models.hybrid import CoreConfig
from pear_jax.simulation.atmosphere import columns as air

DRY = (air.GEOPOTENTIAL, air.TEMPERATURE, air.EASTWARD, air.NORTHWARD)


def forecasts(core, state, steps):
    return np.stack(list(core.rollout(state[None, None], np.array([0]), steps)))[:, 0, 0]


@pytest.mark.slow
def test_balanced_solid_body_rotation_stays_and_a_gale_is_reported_with_its_time():
    grid, fields = HealpixGrid(4), Fields((), DRY, (1000, 700, 500, 200))
    latitude, speed = np.radians(grid.cell_latitudes), 20
    resting = air.GAS_CONSTANT * 270 * np.log(1030 / np.array(fields.levels))[:, None]
    geopotential = resting - (464.6 * speed + speed**2 / 2) * (np.sin(latitude) ** 2 - 1)
    ones = np.ones_like(geopotential)
    state = np.vstack([geopotential, 270 * ones, speed * np.cos(latitude) * ones, 0 * ones])
    state = state.astype(np.float32)
    core = CoupledCore(CoreConfig(truncation=10, layers=4, time_step="1h"), grid, fields, DAY)
    drift = np.abs(forecasts(core, state, 1)[0] - state)
    assert drift[8:].max() < 0.3

    state[fields.span(air.EASTWARD)] *= 100
    with pytest.raises(FloatingPointError, match="blew up between 1970-01-01T00:00 and 1970-01-02"):
        forecasts(core, state, 1)


@pytest.mark.slow
def test_five_days_from_era5_over_real_orography_stay_physical(real_data):
    grid, fields = LatLonGrid.gaussian(32), Fields((), PEAR_FIELDS.upper, PEAR_FIELDS.levels)
    with xr.open_dataset(real_data / "files/era5_tl31_19590102T00.nc") as era5:
        chosen = era5[list(fields.upper)].sel(level=list(fields.levels)).to_dataarray()
        state = chosen.transpose(..., "latitude", "longitude").values.reshape(fields.size, -1)
    with xr.open_dataset(real_data / "files/constants_5.625deg.nc") as constants:
        heights = regridder(LatLonGrid.equiangular(32, 64), grid)(
            constants.orography.values.ravel()
        )
    config = CoreConfig(truncation=21, layers=8, time_step="1h")
    core = CoupledCore(config, grid, fields, DAY, 9.80665 * heights)
    assert core.core.dynamics.ground.max() > 9.8 * 3000

    days = forecasts(core, state, 5)
    temperature, winds = days[:, fields.span(air.TEMPERATURE)], days[:, -26:]
    assert 175 < temperature.min() < temperature.max() < 325
    assert 40 < np.abs(winds[-1]).max() <= np.abs(winds).max() < 120
    area, middle = grid.area_weights / grid.size, fields.channels.index((air.GEOPOTENTIAL, 500))
    # With no heating, cold air spreads along the ground, but the whole keeps its warmth.
    warming = (temperature - state[fields.span(air.TEMPERATURE)]) @ area
    assert np.abs(np.average(warming, axis=1, weights=np.gradient(fields.levels))).max() < 0.5
    assert np.abs((days - state)[:, middle] @ area).max() < 150
    # Real weather moves this field by about 600 m²/s² in a day.
    assert 350 < np.sqrt((days[0] - state)[middle] ** 2 @ area) < 800


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (
            Fields(("mean_sea_level_pressure",), ("temperature",), (850,)),
            "no geopotential, u_component_of_wind, v_component_of_wind",
        ),
        (Fields((), DRY, (850, 500)), "too few levels"),
    ],
)
def test_what_the_core_lacks_is_listed(fields, message):
    with pytest.raises(InputError, match=f"a.zarr gives the dinosaur core {message}"):
        CoupledCore(CoreConfig(), HealpixGrid(4), fields, DAY, source="a.zarr")


def test_a_run_cannot_name_code_to_import():
    with pytest.raises(InputError, match=r"there is no dynamical core 'os:getcwd'"):
        CoupledCore(CoreConfig(name="os:getcwd"), HealpixGrid(4), PEAR_FIELDS, DAY)


def test_an_installed_package_supplies_a_core(tmp_path, monkeypatch):
    (tmp_path / "warming.py").write_text(
        "from pear_jax.forecasting.cores.interface import Core\n"
        "class Warming(Core):\n"
        "    def advance(self, state):\n"
        "        return state + self.step / 86400\n"
    )
    (record := tmp_path / "warming-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: warming\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[pear_jax.cores]\nwarming = warming:Warming\n")
    monkeypatch.syspath_prepend(tmp_path)
    core = CoupledCore(CoreConfig(name="warming"), HealpixGrid(1), Fields(("2m_temperature",)), DAY)
    days = forecasts(core, np.full((1, 12), 280, np.float32), 2)
    np.testing.assert_array_equal(days[:, 0, 0], [281, 282])
