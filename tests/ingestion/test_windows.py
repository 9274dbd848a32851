"""Quantities that are summed or averaged over a window. It rains t mm an hour at hour t."""

import re

import numpy as np
import pytest
import xarray as xr

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.data.times import HOUR
from pear_jax.errors import InputError
from pear_jax.forecasting.from_files import forecast
from pear_jax.grids import HealpixGrid
from pear_jax.ingestion.ingest import ingest
from pear_jax.ingestion.initial import open_states
from pear_jax.ingestion.inspection import inspect
from pear_jax.ingestion.reading import Reading
from pear_jax.training.session import train
from tests.ingestion.files import TIMES, clean, grib_file, ingested, message, written
from tests.toys import tiny_config

GROWING = [(0, 6), (0, 12), (0, 18), (0, 24)]
SIX_HOURLY = [(0, 6), (6, 12), (12, 18), (18, 24)]
BUCKETS = [(0, 3), (0, 6), (6, 9), (6, 12)]
FLAT = np.ones(19 * 36)


def amount(start, end):
    return (end**2 - start**2) / 2


def rain(start, end, edition=2, kind="accum", since=0):
    """A message of the forecast that starts `since` hours after the first."""
    value = amount(since + start, since + end) / (end - start if kind == "avg" else 1)
    keys = {"dataTime": 1200 + 100 * since, "stepType": kind, "stepRange": f"{start}-{end}"}
    name = {"shortName": "tp"} if kind == "accum" else {"shortName": "prate"}
    return message(value * FLAT, f"regular_ll_sfc_grib{edition}", **name | keys)


def pressure(step):
    return message(1e5 * FLAT, "regular_ll_sfc_grib2", shortName="msl", step=step)


def assert_amounts(found, windows, mean=False):
    hours = (found.time.values - TIMES[0]) / np.timedelta64(1, "h")
    assert hours.tolist() == [end for _, end in windows]
    right = [amount(start, end) / (end - start if mean else 1) for start, end in windows]
    np.testing.assert_allclose(found.mean("cell"), right, rtol=1e-5)


@pytest.mark.parametrize(
    ("given", "options", "stored"),
    [
        (GROWING, {}, SIX_HOURLY),
        (GROWING + SIX_HOURLY, {}, SIX_HOURLY),
        ([(6, 12), (0, 12)], {}, [(6, 12)]),
        ([(0, 0), *GROWING], {}, SIX_HOURLY),
        (GROWING, {"every": "12h"}, [(0, 12), (12, 24)]),
        (GROWING, {"period": "2020-02-01T06/2020-02-01T12"}, SIX_HOURLY[2:]),
        (BUCKETS, {}, [(0, 3), (3, 6), (6, 9), (9, 12)]),
        (BUCKETS, {"every": "6h"}, SIX_HOURLY[:2]),
    ],
)
def test_a_sum_is_the_amount_in_each_step(tmp_path, given, options, stored):
    path = grib_file(tmp_path, *(rain(*window) for window in given))
    assert_amounts(ingested(tmp_path, path, **options).tp, stored)


def test_grib_1_and_differences_only_within_one_forecast(tmp_path):
    messages = [rain(*window, 1, since=since) for since in (0, 6) for window in GROWING[:3]]
    path = grib_file(tmp_path, *messages)
    assert_amounts(ingested(tmp_path, path).tp, SIX_HOURLY)
    assert_amounts(ingested(tmp_path, path, forecast_step="12h").tp, [(0, 12), (6, 18)])


def test_a_mean_is_that_of_each_step_and_apart_from_the_value_at_an_instant(tmp_path):
    means = [rain(*window, kind="avg") for window in BUCKETS]
    (found,) = ingested(tmp_path, grib_file(tmp_path, *means)).values()
    assert_amounts(found, [(0, 3), (3, 6), (6, 9), (9, 12)], mean=True)
    now = [message(FLAT, "regular_ll_sfc_grib2", shortName="prate", step=e) for _, e in BUCKETS]
    both = ingested(tmp_path, grib_file(tmp_path, *means, *now))
    np.testing.assert_allclose(both.prate, 1, rtol=1e-6)
    (other,) = both.drop_vars("prate").values()
    np.testing.assert_array_equal(other, found)


def test_windows_that_give_no_step_are_named(tmp_path, caplog):
    path = grib_file(tmp_path, *(rain(*window) for window in GROWING[1:]))
    assert_amounts(ingested(tmp_path, path).tp, SIX_HOURLY[2:])
    named = "summed over 0-12h from 2020-01-31T12:00, which does not give the last 6h"
    assert named in caplog.text
    assert named in str(inspect(path))


def test_a_forecasts_first_time_has_no_rain_and_the_advice_keeps_the_rest(tmp_path, caplog):
    messages = [rain(*window) + pressure(window[1]) for window in [(0, 0), *GROWING]]
    path = grib_file(tmp_path, *messages)
    assert "tp" not in ingested(tmp_path, path)
    period = re.search(r"--period (\S+)\.", caplog.text)[1]
    assert_amounts(ingested(tmp_path, path, period=period).tp, SIX_HOURLY)


def test_sampling_does_not_pass_off_short_sums_as_a_steps(tmp_path, caplog):
    path = grib_file(tmp_path, *(rain(*window) for window in SIX_HOURLY))
    assert "summed over 6h" in str(inspect(path))
    assert_amounts(ingested(tmp_path, path, every="12h").tp, SIX_HOURLY[1::2])
    assert "tp is summed over 6h, and the times are 12h apart" in caplog.text


def dataset(windows, dated=lambda start, end: end, **attrs):
    values = xr.DataArray([amount(*window) for window in windows], dims="time")
    field = values * xr.ones_like(clean().msl[0].drop_vars("time"))
    time = {"units": "hours since 2020-01-31 12:00", "bounds": "time_bnds"}
    return xr.Dataset(
        {"tp": field.drop_attrs().assign_attrs(attrs), "time_bnds": (("time", "nv"), windows)},
        {"time": ("time", [dated(*window) for window in windows], time)},
    )


@pytest.mark.parametrize(
    "data",
    [
        dataset(GROWING, cell_methods="area: mean time: sum"),
        dataset(GROWING, lambda a, b: (a + b) / 2, Grib_Statistical_Interval_Type="Accumulation"),
    ],
)
def test_bounds_state_the_windows(tmp_path, data):
    assert_amounts(ingested(tmp_path, data).tp, SIX_HOURLY)


def test_means_that_follow_each_other_keep_their_dates(tmp_path):
    months = [(0, 31 * 24), (31 * 24, 59 * 24), (59 * 24, 90 * 24)]
    found = ingested(tmp_path, dataset(months, lambda a, b: a + 24, cell_methods="time: mean")).tp
    assert found.time[0] == TIMES[0] + np.timedelta64(1, "D")
    np.testing.assert_allclose(found.mean("cell"), [amount(*m) for m in months], rtol=1e-5)


def test_an_undeclared_gap_does_not_cancel_out(tmp_path):
    data = dataset(GROWING, cell_methods="time: sum")
    data["tp"] = data.tp.where(data.latitude > -90, -9999)
    with pytest.raises(InputError, match="missing"):
        ingested(tmp_path, data, variables=["tp"], period="2020-02-01")


@pytest.mark.parametrize("growing", [True, False])
def test_cfgrib_states_no_windows_so_the_values_have_to_show_them(tmp_path, caplog, growing):
    data = dataset(GROWING if growing else SIX_HOURLY[::-1], GRIB_stepType="accum")[["tp"]]
    steps = ("step", [6, 12, 18, 24], {"units": "hours"})
    data = data.rename(time="step").assign_coords(step=steps, time=TIMES[0])
    found = ingested(tmp_path, data).tp
    right = [amount(*window) for window in SIX_HOURLY[:: 1 if growing else -1]]
    np.testing.assert_allclose(found.mean("cell"), right, rtol=1e-5)
    assert ("does not state over which windows" in caplog.text) != growing


def test_a_store_grows_by_steps_of_its_own_length(tmp_path):
    folder, out = tmp_path / "steps", tmp_path / "out.zarr"
    folder.mkdir()
    for number, window in enumerate(GROWING):
        (folder / f"{number}.grib").write_bytes(rain(*window) + pressure(window[1]))
        if number == 3:
            with pytest.raises(InputError, match=r"0-24h .* does not give the last 6h"):
                ingest(folder / "3.grib", out, append=True)
            (folder / "1.grib").write_bytes(pressure(12) + rain(0, 12))  # It is compared again.
        ingest(folder, out, "H1", append=number > 0)
    assert_amounts(xr.open_zarr(out, chunks=None).tp, SIX_HOURLY)
    assert Store.open(out).windows == {"tp": 6 * HOUR}


def test_a_forecast_starts_from_the_window_that_it_asks_for(tmp_path):
    path = grib_file(tmp_path, *(rain(*window) for window in BUCKETS))
    request = [path], HealpixGrid(1), Fields(("tp",)), "auto", Reading(), {"tp": 6 * HOUR}
    with open_states(*request) as states:
        found = states.read(np.arange(states.times.size)).mean((1, 2))
    np.testing.assert_allclose(found, [amount(0, 6), amount(3, 9), amount(6, 12)], rtol=1e-5)


@pytest.mark.slow
def test_a_run_holds_its_initial_states_to_the_window_that_it_learned(tmp_path):
    six, three = (
        dataset([(0, end) for end in range(step, 100, step)], cell_methods="time: sum")
        for step in (6, 3)
    )
    paths = written(tmp_path, six, three)
    stores = [ingest(path, path.with_suffix(".zarr"), "H8") for path in paths]
    run = train(tiny_config("steps=1"), stores[0], tmp_path / "run")
    options = {"start": "2020-02-02T00", "lead": "6h"}
    outs = [forecast(run.path, path, path.with_suffix(".out.nc"), **options) for path in paths]
    xr.testing.assert_allclose(*map(xr.load_dataset, outs))
    with pytest.raises(InputError, match=r"gives tp over 3h, .* learned it over 6h"):
        forecast(run.path, stores[1].path, tmp_path / "refused.nc", **options)
