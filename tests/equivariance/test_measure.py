import csv
import dataclasses
from unittest.mock import Mock

import healpy
import numpy as np
import pytest
import xarray as xr

from pear_jax.cli.main import main
from pear_jax.data.store import Store
from pear_jax.equivariance.measure import measure_equivariance
from pear_jax.errors import InputError
from pear_jax.forecasting.trained import load
from pear_jax.grids import LatLonGrid
from pear_jax.kernels.backends import use_backend
from pear_jax.models.equivariant import EquivariantConfig
from pear_jax.models.kai import KaiConfig
from pear_jax.reports.equivariance import summary, write_equivariance
from pear_jax.runs.config import Config, Forecast
from tests.toys import GRID, START, tiny_config, waves, write_waves
from tests.verification.untrained import untrained_run
from tests.verification.worlds import make_store, red_noise, times_from

PERIOD = "2020-01-03T00:00/2020-01-03T12:00"
TIME = START + 48 * 3600
PRESSURE = "mean_sea_level_pressure"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return Store.open(write_waves(tmp_path_factory.mktemp("data") / "waves.zarr", range(12)))


@pytest.fixture(scope="module")
def runs(store, tmp_path_factory):
    """PEAR, and a symmetric model of one variable that sees the sun, the map and noise."""
    folder = tmp_path_factory.mktemp("runs")
    inputs = Forecast(history=2, increment=True, forcings=("solar", "position"), noise=1)
    symmetric = Config(EquivariantConfig((4,), (0,)), inputs, variables=(PRESSURE,))
    pear = dataclasses.replace(tiny_config(), forecast=Forecast(step="12h"))
    configs = {"pear": pear, "=<b>": symmetric}
    return [
        untrained_run(folder / n, store, "2020-01-01", None, c).path for n, c in configs.items()
    ]


@pytest.fixture(scope="module")
def result(runs, store):
    return measure_equivariance(runs, store, PERIOD, angle_step=35, interpolation="linear", chunk=3)


def turned(x, degrees):
    place = GRID.cell_longitudes - degrees, GRID.cell_latitudes
    return healpy.get_interp_val(x.astype(float), *place, nest=True, lonlat=True)


def test_errors_and_skill_match_a_calculation_with_healpy(result, runs):
    predictor, found = load(runs[0]), result.sel(model="pear")
    x, truth = waves([TIME, TIME + 12 * 3600])
    scale = predictor.run.statistics.scale

    def forecast(state):
        return next(predictor.rollout(state[None, None], np.array([TIME]), 1))[0, 0]

    def rms(difference):
        return np.sqrt(np.mean(difference**2, axis=-1))

    y = forecast(x)
    for angle in (35, 90, 140, 350):
        error = rms(forecast(turned(x, angle)) - turned(y, angle)) / scale
        np.testing.assert_allclose(found.error.sel(angle=angle), error, rtol=1e-3)
        trip = forecast(turned(turned(x, angle), -angle)) - turned(turned(y, angle), -angle)
        own = found.interpolation_error.sel(angle=angle)
        np.testing.assert_allclose(own, rms(trip) / scale, rtol=1e-2, atol=1e-4)
    np.testing.assert_allclose(found.rmse, rms(y - truth), rtol=1e-4)
    np.testing.assert_allclose(found.change, rms(y - x) / scale, rtol=1e-4)
    np.testing.assert_allclose(found.persistence_rmse, rms(x - truth), rtol=1e-4)


@use_backend("einsum")  # Spares building the convolution kernels.
def test_errors_are_weighted_by_area_and_averaged_over_starts_of_several_steps(tmp_path):
    grid, times = LatLonGrid.equiangular(5, 8), times_from("2001-01-01", 5)
    states = red_noise(5, grid)
    store = make_store(tmp_path / "s.zarr", times, states, grid)
    # Padding with zeros breaks the symmetry.
    model = KaiConfig((8,), (0,), band=3, padding="zeros")
    config = Config(model, Forecast(forcings=("solar",)))
    run = untrained_run(tmp_path / "run", store, "2001", None, config)
    found = measure_equivariance(run, store, "2001", "12h", angle_step=90, samples=3).squeeze()
    predictor, sun = load(run), run.forcings

    def turn(x, columns):
        return np.roll(x.reshape(*x.shape[:-1], *grid.shape), columns, -1).reshape(x.shape)

    def forecasts(columns):
        turned_sun = Mock(size=sun.size, side_effect=lambda times: turn(sun(times), columns))
        vars(run)["forcings"] = turned_sun
        return list(predictor.rollout(turn(states[:3, None], columns), times[:3], 2))[-1][:, 0]

    def squares(x):
        return np.average(x**2, axis=-1, weights=grid.area_weights)

    errors = np.sqrt(squares(forecasts(2) - turn(forecasts(0), 2))) / run.statistics.scale
    assert errors.min() > 0.01
    np.testing.assert_allclose(found.error.sel(angle=90), errors.mean(axis=0), rtol=1e-3)
    rmse = np.sqrt(squares(forecasts(0) - states[2:]).mean(axis=0))
    np.testing.assert_allclose(found.rmse, rmse, rtol=1e-4)


def test_geography_the_sun_and_noise_turn_with_the_state(result):
    found = result.sel(model="=<b>", field=PRESSURE)
    assert found.change > 0.05
    assert found.error.sel(angle=[0, 90, 180, 270]).max() < 1e-5
    assert result.error.sel(model="pear", angle=90).min() > 1e-3


def test_the_summary_is_the_mean_over_levels_of_the_maximum_over_angles(result):
    assert result.attrs["lead_hours"] == 12
    errors = result.error.sel(model="pear").values
    np.testing.assert_allclose(
        result.mean_max_error.sel(model="pear", variable=[PRESSURE, "v_component_of_wind"]),
        [errors[0].max(), errors[1:].max(axis=1).mean()],
    )
    assert result.mean_max_error.sel(model="=<b>", variable="v_component_of_wind").isnull()


def test_the_files_hold_the_numbers_and_keep_names_as_text(result, tmp_path):
    page = write_equivariance(result, tmp_path / "out").read_text(encoding="utf-8")
    assert "=&lt;b&gt;" in page and "<b>" not in page
    assert "Error against angle" in page and "Against level" in page
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out/equivariance.nc"), result)
    with (tmp_path / "out/equivariance.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 4 * result.sizes["angle"] and rows[-1]["model"] == "'=<b>"
    expected = result.error.sel(model="=<b>", field=PRESSURE, angle=350)
    assert float(rows[-1]["error"]) == pytest.approx(float(expected), rel=1e-5)
    assert "persistence" in summary(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angle_step": 0}, "--angle-step"),
        ({"angle_step": float("nan")}, "--angle-step"),
        ({"samples": 0}, "--samples"),
        ({"lead": "6h"}, "--lead 12h"),
        ({"period": "2021"}, "no two times 12h apart"),
    ],
)
def test_bad_options_are_refused(runs, store, options, message):
    with pytest.raises(InputError, match=message):
        measure_equivariance(runs[0], store, **options)


@pytest.mark.slow
def test_the_command_writes_a_report_once(runs, store, tmp_path, capsys):
    out = tmp_path / "report"
    command = ["equivariance", str(runs[1]), "--data", str(store.path), "--out", str(out)]
    assert main([*command, "--samples", "1"]) == 0
    assert xr.load_dataset(out / "equivariance.nc").sizes["angle"] == 120
    assert PRESSURE in capsys.readouterr().out
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
