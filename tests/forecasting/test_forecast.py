import tracemalloc

import jax
import numpy as np
import pytest
import xarray as xr

from pear_jax.data.times import HOUR
from pear_jax.errors import InputError
from pear_jax.forecasting.from_files import forecast
from pear_jax.forecasting.noise import smooth_noise
from pear_jax.forecasting.trained import load
from pear_jax.grids import HealpixGrid, parse_grid
from tests.toys import START, finish, start_python, waves

PRESSURE = "mean_sea_level_pressure"
STARTS = {"start": "2020-01-10T00", "end": "2020-01-10T12", "lead": "12h"}


@pytest.fixture(scope="module")
def predictor(wave_run):
    return load(wave_run.path)


@pytest.fixture(scope="module")
def states(wave_store):
    return xr.open_zarr(wave_store).load()


@pytest.fixture
def loaded_once(predictor, monkeypatch):
    monkeypatch.setattr("pear_jax.forecasting.from_files.load", lambda *_: predictor)


def test_a_forecast_follows_the_wave_in_physical_units(predictor, states):
    result = predictor(states, "12h")
    assert result[PRESSURE].dims == ("time", "prediction_timedelta", "cell")
    assert result.time.values == states.time.values[-1:]
    now, truth = waves(START + HOUR * np.array([234, 246]))
    wind = result.v_component_of_wind.sel(level=500, prediction_timedelta=np.timedelta64(12, "h"))
    assert np.std(wind.values[0] - truth[2]) < 0.5 * np.std(now[2] - truth[2])
    assert result[PRESSURE].mean().item() == pytest.approx(1e5, abs=200)
    assert result[PRESSURE].units == "Pa"


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_files_equal_the_dataset(predictor, states, wave_store, tmp_path, loaded_once, name):
    out = forecast("run", wave_store, tmp_path / name, **STARTS)
    with xr.open_dataset(out, decode_timedelta=True) as written:
        xr.testing.assert_equal(written, predictor(states, **STARTS))
        assert written.sizes["time"] == 3
        assert written[written[PRESSURE].grid_mapping].grid_mapping_name == "healpix"
    with pytest.raises(InputError, match="--overwrite"):
        forecast("run", wave_store, out)


def test_the_asked_grid_is_written_with_its_poles(wave_store, tmp_path, loaded_once):
    out = forecast("run", wave_store, tmp_path / "out.nc", start="2020-01-02", lead="6h", grid=10)
    with xr.open_dataset(out, decode_timedelta=True) as written:
        np.testing.assert_equal(written.latitude.values, np.arange(-90, 91, 10))
        np.testing.assert_equal(written.longitude.values, np.arange(0, 360, 10))
        truth = waves([START + 30 * HOUR], parse_grid(10))[0, 0]
        assert np.std(written[PRESSURE].values.ravel() - truth) < 0.3 * np.std(truth)


def test_members_differ_and_depend_on_the_seed_alone(predictor, states):
    first, again, other = (
        predictor(states, members=members, seed=seed)[PRESSURE].squeeze()
        for members, seed in ((3, 1), (2, 1), (3, 2))
    )
    assert first.dims == ("number", "cell")
    np.testing.assert_allclose(first[:2], again, rtol=1e-6)
    assert np.abs(first[0] - first[1]).max() > 1 < np.abs(first - other).max()


def test_noise_has_unit_variance_and_coarse_to_fine_scales():
    grid = HealpixGrid(16)
    draw = jax.jit(jax.vmap(lambda key: smooth_noise(key, grid, 2)))
    noise = np.asarray(draw(jax.random.split(jax.random.key(0), 64)))
    assert (noise**2).mean(axis=(0, 2)) == pytest.approx([1, 1], abs=0.2)
    coarse, fine = noise.reshape(64, 2, -1, 4).var(axis=-1).mean(axis=(0, 2))
    assert coarse < 0.05 < fine


def test_memory_does_not_grow_with_the_lead(
    predictor, wave_store, tmp_path, loaded_once, monkeypatch
):
    def endless(states, times, steps, **_):
        return (np.ones((1, 1, 3, 768), np.float32) for _ in range(steps))

    def peak(lead):
        tracemalloc.start()
        forecast("run", wave_store, tmp_path / "out.nc", lead=lead, grid=2, overwrite=True)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    monkeypatch.setattr(predictor, "rollout", endless)
    peak("1d")
    assert peak("100d") < 1.5 * peak("1d")


def test_a_forecast_that_blows_up_leaves_no_file(
    predictor, wave_store, tmp_path, loaded_once, monkeypatch
):
    steps = [np.full((1, 1, 3, 768), value, np.float32) for value in (1, np.nan)]
    monkeypatch.setattr(predictor, "rollout", lambda *_, **__: iter(steps))
    with pytest.raises(FloatingPointError, match="after 12h"):
        forecast("run", wave_store, tmp_path / "out.zarr")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lead": "7h"}, "--lead 12h"),
        ({"start": "2021-01-01"}, "no state at 2021-01-01"),
        ({"start": "2020-01-01"}, "starts from 2 states"),
        ({"start": "2020-01-05", "end": "2020-01-02"}, "before --start"),
        ({"members": 0}, "1 or more"),
        ({"out": "out.grib"}, r"\.zarr or \.nc"),
    ],
)
def test_bad_requests_are_explained(wave_store, tmp_path, loaded_once, options, message):
    with pytest.raises(InputError, match=message):
        forecast("run", wave_store, tmp_path / options.pop("out", "out.nc"), **options)


@pytest.mark.slow
def test_three_starts_on_four_devices_are_written_once(predictor, states, wave_store, tmp_path):
    flags = [word for name, value in STARTS.items() for word in (f"--{name}", value)]
    places = (predictor.run.path, "--init", wave_store, "--out", tmp_path / "out.nc")
    finish(start_python("-m", "pear_jax", "forecast", *places, *flags, "--members", 3, devices=4))
    with xr.open_dataset(tmp_path / "out.nc", decode_timedelta=True) as written:
        xr.testing.assert_allclose(written, predictor(states, **STARTS, members=3), atol=1e-3)
