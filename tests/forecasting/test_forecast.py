import tracemalloc

import healpy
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


def packed(states):
    pressure = ((states[PRESSURE] - 1e5) * 30).round().astype("i2")
    return states.assign({PRESSURE: pressure.assign_attrs(scale_factor=1 / 30, add_offset=1e5)})


def in_ring_order(states):
    rings = states.isel(cell=healpy.ring2nest(8, np.arange(768))).drop_vars(["cell", "cell_ids"])
    return rings.assign_coords(crs=states.crs.assign_attrs(indexing_scheme="ring"))


DISGUISES = {
    "hPa": lambda s: s.assign({PRESSURE: (s[PRESSURE] / 100).assign_attrs(units="hPa")}),
    "short names": lambda s: s.rename({PRESSURE: "msl", "v_component_of_wind": "v"}),
    "levels in Pa": lambda s: s.assign_coords(level=("level", 100 * s.level.data, {"units": "Pa"})),
    "reversed": lambda s: s.isel(time=slice(None, None, -1), level=[1, 0]).transpose(),
    "cftime": lambda s: s.convert_calendar("proleptic_gregorian", use_cftime=True),
    "packed": packed,
    "ring": in_ring_order,
}


@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_dataset_is_read_as_ingest_reads_a_file(predictor, states, disguise):
    given = DISGUISES[disguise](states)
    before = given.copy(deep=True)
    xr.testing.assert_allclose(predictor(given), predictor(states), rtol=1e-6, atol=1e-3)
    xr.testing.assert_identical(given, before)


def test_a_dataset_that_contradicts_its_unit_is_refused_until_the_unit_is_stated(predictor, states):
    wrong = states.assign({PRESSURE: (states[PRESSURE] / 100).assign_attrs(units="Pa")})
    with pytest.raises(InputError, match="contradicts its unit"):
        predictor(wrong)
    found = predictor(wrong, units={PRESSURE: "hPa"})
    xr.testing.assert_allclose(found, predictor(states), rtol=1e-6, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Starting from 2020-01-10T18:00, the newest of 40 times in "),
        ({"start": "2020-01-05"}, "Starting from 2020-01-05T00:00."),
        ({"end": "2020-01-01"}, "Starting from 3 times, 2020-01-01T06:00 to 2020-01-01T18:00."),
    ],
)
def test_the_start_that_was_taken_is_said(
    wave_store, tmp_path, loaded_once, caplog, options, message
):
    with caplog.at_level("INFO", "pear_jax"):
        forecast("run", wave_store, tmp_path / "out.nc", lead="6h", **options)
    assert message in caplog.text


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


@pytest.mark.slow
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
        ({"out": "out.csv"}, r"\.zarr or \.nc"),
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
