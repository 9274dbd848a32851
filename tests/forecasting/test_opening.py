import numpy as np
import pytest
import xarray as xr

from pear_jax.data.datasets import grid_of
from pear_jax.errors import InputError
from pear_jax.grids import parse_grid
from tests.forecasting.opening import open_forecast
from tests.verification.outside import GRID, weatherbench_forecast


def test_a_foreign_layout_opens_with_our_names_units_and_order(tmp_path):
    ours = weatherbench_forecast(starts=3, members=2)
    theirs = ours.rename(temperature="t", number="sample", prediction_timedelta="lead_time")
    theirs["t"] = (theirs["t"] - 273.15).assign_attrs(units="degC")
    theirs.isel(latitude=slice(None, None, -1)).to_netcdf(tmp_path / "theirs.nc")
    with open_forecast(tmp_path / "theirs.nc") as opened:
        assert grid_of(opened) == GRID and opened.temperature.units == "K"
        assert opened.temperature.dims[:4] == ("time", "prediction_timedelta", "number", "level")
        for name, expected in ours.sortby("level", ascending=False).items():
            xr.testing.assert_allclose(opened[name], expected.transpose(*opened[name].dims))
        one = {"time": 2, "prediction_timedelta": 1, "number": 1, "latitude": slice(1, 3)}
        np.testing.assert_allclose(
            opened.temperature.sel(level=500).isel(one),
            ours.temperature.sel(level=500).isel(one).T,
            rtol=1e-6,
        )
    with open_forecast(tmp_path / "theirs.nc", "H2", member=1) as opened:
        assert grid_of(opened) == parse_grid("H2") and "number" not in opened.dims


def test_real_grib_forecasts_equal_what_cfgrib_reads(real_data):
    path = real_data / "files/pl_regular_ll.grib"
    expected = xr.load_dataset(path, engine="cfgrib", indexpath="", decode_timedelta=True)
    with open_forecast(path) as opened:
        np.testing.assert_array_equal(opened.time, expected.time)
        np.testing.assert_array_equal(opened.prediction_timedelta, expected.step)
        np.testing.assert_allclose(opened.temperature, expected.t.sortby("latitude"), rtol=1e-6)


def test_valid_times_need_a_start(tmp_path):
    one = weatherbench_forecast(starts=1).isel(time=0)
    start, valid = one.time.values, one.time.values + one.prediction_timedelta.values
    one = one.drop_vars("time").rename(prediction_timedelta="time").assign_coords(time=valid)
    one.to_netcdf(tmp_path / "bare.nc")
    one.assign(forecast_reference_time=start).to_netcdf(tmp_path / "stated.nc")
    with pytest.raises(InputError, match="holds no forecast"), open_forecast(tmp_path / "bare.nc"):
        pass
    for name, options in (("bare.nc", {"time": str(start)[:13]}), ("stated.nc", {})):
        with open_forecast(tmp_path / name, **options) as opened:
            np.testing.assert_array_equal(opened.time + opened.prediction_timedelta, [valid])
