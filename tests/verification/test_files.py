"""Forecast files, against `scores`, plain xarray, and the runs that wrote them."""

import csv
import tracemalloc

import healpy
import numpy as np
import pytest
import scores as reference
import xarray as xr

from benchmarks.sources import served
from pear_jax.cli.main import main
from pear_jax.data.fields import Fields
from pear_jax.data.times import HOUR
from pear_jax.errors import InputError
from pear_jax.forecasting.forecast import ForecastJob
from pear_jax.grids import HealpixGrid
from pear_jax.ingestion import forecast_reader
from pear_jax.reports.evaluation import write_evaluation
from pear_jax.verification.evaluate import evaluate
from tests.verification.outside import GRID, HOURS, hourly_climatology, weatherbench_forecast
from tests.verification.worlds import Damped, make_store, red_noise, times_from

BARE = {"maps": (), "diagnostics": False, "regions": ()}
T500 = "temperature at 500 hPa"
SPACE = ["latitude", "longitude"]


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    path = tmp_path_factory.mktemp("rows") / "truth.zarr"
    return make_store(path, times_from("2001-01-01", 60), red_noise(60, GRID), GRID)


def saved(dataset, path, **chunks):
    if path.suffix == ".nc":
        dataset.to_netcdf(path)
    else:
        sizes = {n: [chunks.get(d, s) for d, s in v.sizes.items()] for n, v in dataset.items()}
        encoding = {name: {"chunks": tuple(size)} for name, size in sizes.items()}
        dataset.to_zarr(path, zarr_format=2, encoding=encoding)
    return path


def band_weights():
    edges = np.sin(np.radians([-90, -45, 0, 45, 90]))
    return xr.DataArray(np.diff(edges), {"latitude": np.array(GRID.latitudes)})


def test_a_served_ensemble_scores_as_in_scores_and_xarray(truth, tmp_path):
    forecast, normal = weatherbench_forecast(members=3), hourly_climatology()
    foreign = forecast.rename(temperature="t", number="realization")
    foreign["t"] = (foreign["t"] - 273.15).assign_attrs(units="degC")
    saved(foreign.isel(latitude=slice(None, None, -1)), tmp_path / "ens.zarr", time=4)
    saved(normal, tmp_path / "normal.zarr", dayofyear=5, hour=1)
    with served(tmp_path) as server:
        file, climatology = f"{server.url}/ens.zarr", f"{server.url}/normal.zarr"
        found = evaluate(file, truth, climatology=climatology, batch_size=2, **BARE)
    fetched = {p: n for p, n in server.asked.items() if p.startswith("/normal.zarr/temperature/")}
    assert fetched == {f"/normal.zarr/temperature/{hour}.1.0.0.0": 1 for hour in range(4)}
    assert found.lead_hours.values.tolist() == [6, 12, 24] and found.starts == 6
    assert "read from normal.zarr, by day of the year and hour" in found.notices

    members = forecast.temperature.sel(level=500).isel(prediction_timedelta=slice(1, None))
    valid, weights = members.time + members.prediction_timedelta, band_weights()
    states = xr.open_zarr(truth.path).temperature.sel(level=500).load().rename(time="valid")
    observed, mean = states.sel(valid=valid), members.mean("number")
    normal = normal.temperature.sel(level=500, dayofyear=valid.dt.dayofyear, hour=valid.dt.hour)

    def correlation(dims):
        ours, theirs = mean - normal, observed - normal
        sums = [x.weighted(weights).sum(dims) for x in (ours * theirs, ours**2, theirs**2)]
        return sums[0] / np.sqrt(sums[1] * sums[2])

    options = {"preserve_dims": "prediction_timedelta", "weights": weights}
    expected = {
        "rmse": reference.continuous.rmse(mean, observed, **options),
        "crps": reference.probability.crps_for_ensemble(
            members, observed, "number", method="fair", **options
        ),
        "acc": correlation([*SPACE, "time"]),
        "mean_acc": correlation(SPACE).mean("time"),
    }
    own = found.sel(field=T500, region="global")
    for name, values in expected.items():
        np.testing.assert_allclose(own[name].sel(model="ens"), values, rtol=2e-4, err_msg=name)
    assert np.abs(expected["acc"] - expected["mean_acc"]).max() > 1e-3
    np.testing.assert_allclose(
        own.rmse.sel(model="climatology"),
        reference.continuous.rmse(normal, observed, **options),
        rtol=1e-5,
    )


@pytest.mark.parametrize("name", ["f.zarr", "f.nc", "f.grib2"])
def test_a_file_scores_as_the_model_that_wrote_it(store, tmp_path, name):
    model, first = Damped(noise=0.6), 24
    read = lambda start: store.read([first + start])  # noqa: E731
    times, details = store.times[first : first + 5], (store.grid, 3, 0, {}, {})
    path = ForecastJob(model, read, times, store.calendar, 2, *details).write(
        tmp_path / name, False, []
    )
    found = evaluate([model, path], store, members=3, batch_size=3, diagnostics=False)
    assert found.model.values.tolist()[:2] == ["damped", "f"] and found.starts == 5
    for score in ("rmse", "bias", "acc", "crps", "spread", "rmse_upper", "count", "rmse_map"):
        ours, theirs = found[score].values[:2]
        np.testing.assert_allclose(theirs, ours, atol=3e-5 * (name == "f.grib2"), err_msg=score)
    assert "mean_acc" not in found


def test_models_are_scored_on_what_they_share_and_the_rest_is_named(truth, tmp_path):
    first = weatherbench_forecast(starts=6, members=2, hours=(3, 6, 12, 24))
    first["wind_speed"] = first["2m_temperature"] / 50
    second = weatherbench_forecast(starts=4, members=3, hours=(12, 24, 48), every=24, seed=3)
    paths = saved(first, tmp_path / "a.nc"), saved(second.sel(level=[500]), tmp_path / "b.zarr")
    found = evaluate([*paths, Damped(grid=GRID)], truth, lead="2d", regions=(), diagnostics=False)
    assert found.field.values.tolist() == ["2m_temperature", T500]
    assert found.lead_hours.values.tolist() == [12, 24] and (found["count"] == 3).all()
    assert found.members.values.tolist() == [2, 3, 1, 1, 1]
    for notice in (
        "3 starts, 2 leads and 2 fields",
        "of a: 3 of its 6 starts; the leads 3h, 6h; temperature (850 hPa), wind_speed.",
        "of b: 1 of its 4 starts; the lead 2d.",
        "the leads 6h, 18h, 30h, 36h, 42h, 2d; temperature (850 hPa).",
    ):
        assert notice in found.notices
    alone = evaluate(paths[0], truth, starts="2001-01-07/2001-01-09", every="1d", **BARE)
    same = {"model": "a", "field": T500, "lead_hours": 24, "region": "global"}
    assert found.crps.sel(same) == pytest.approx(alone.crps.sel(same).item())
    np.testing.assert_allclose(found.rank_histogram[:2].sum("rank"), 1)
    report = write_evaluation(found, tmp_path / "scores").read_text(encoding="utf-8")
    assert "Left out of b: 1 of its 4 starts" in report


def test_healpix_cells_of_no_stated_order_are_read_in_the_one_that_is_given(tmp_path):
    grid, fields = HealpixGrid(2), Fields(("2m_temperature",))
    states = red_noise(60, grid, fields)
    truth = make_store(tmp_path / "t.zarr", times_from("2001-01-01", 60), states, grid, fields)
    ring = states[25:27, 0, healpy.ring2nest(2, np.arange(grid.size))]
    coords = {"time": [np.datetime64("2001-01-07", "ns")], "step": 6 * HOURS * np.arange(1, 3)}
    perfect = xr.Dataset({"t2m": (("time", "step", "cell"), ring[None], {"units": "K"})}, coords)
    path = saved(perfect, tmp_path / "f.nc")
    with pytest.raises(InputError, match="--order"):
        evaluate(path, truth, **BARE)
    assert (evaluate(path, truth, order="ring", **BARE).rmse.sel(model="f") == 0).all()
    assert (evaluate(path, truth, order="nested", **BARE).rmse.sel(model="f") > 0.1).all()


def test_single_levels_need_not_fill_a_table(tmp_path):
    fields = Fields(("temperature_700hPa",), ("temperature", "u_component_of_wind"), (850, 500))
    states = red_noise(60, GRID, fields)
    truth = make_store(tmp_path / "t.zarr", times_from("2001-01-01", 60), states, GRID, fields)
    whole = weatherbench_forecast(starts=2).temperature
    (tmp_path / "mine").mkdir()
    saved(whole.assign_coords(level=[700, 500]).to_dataset(), tmp_path / "mine/t.nc")
    saved((whole.sel(level=[850]) - 280).to_dataset(name="u"), tmp_path / "mine/u.nc")
    found = evaluate(tmp_path / "mine/*.nc", truth, regions=())
    names = ["temperature at 700 hPa", T500, "u_component_of_wind at 850 hPa"]
    assert found.field.values.tolist() == found.map_field.values.tolist() == names
    assert found.rmse.sel(model="mine").notnull().all() and not found.warnings


@pytest.mark.parametrize(
    "chunks",
    [
        {"time": 5, "prediction_timedelta": 1},
        {"time": 1, "level": 1},
        {"time": 3, "prediction_timedelta": 2, "number": 2},
    ],
)
def test_only_the_needed_chunks_are_fetched_and_each_once(truth, tmp_path, monkeypatch, chunks):
    forecast = weatherbench_forecast(starts=10, members=3, hours=(0, 6, 12, 18, 48))
    forecast["wind_speed"] = forecast["temperature"] / 50
    path = saved(forecast, tmp_path / "f.zarr", **chunks)
    options = {"lead": "1d", "starts": "2001-01-07/2001-01-08", "batch_size": 2} | BARE
    with served(tmp_path) as server:
        found = evaluate(f"{server.url}/f.zarr", truth, **options)
    assert not any("wind_speed" in asked for asked in server.asked)
    fetched = {p.rpartition("/")[2]: n for p, n in server.asked.items() if "/temperature/" in p}
    lengths = [chunks.get(dim, size) for dim, size in forecast.temperature.sizes.items()]
    needed = np.ndindex(4, 3, 4, 2, 1, 1)
    keys = {".".join(map(str, np.floor_divide(index, lengths))) for index in needed if index[2]}
    assert fetched == dict.fromkeys(keys, 1)
    monkeypatch.setattr(forecast_reader, "_WAITING_BYTES", 0)
    xr.testing.assert_equal(found, evaluate(path, truth, **options))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_starts(tmp_path):
    grid = type(GRID).equiangular(64, 128)
    truth = make_store(
        tmp_path / "t.zarr", times_from("2001-01-06", 110), red_noise(110, grid), grid
    )
    saved(hourly_climatology(), tmp_path / "normal.nc")
    peaks = []
    for starts in (10, 10, 100):
        forecast = weatherbench_forecast(starts, every=6, grid=grid)
        path = saved(forecast, tmp_path / f"{len(peaks)}.zarr", time=4)
        tracemalloc.start()
        evaluate(path, truth, batch_size=2, climatology=tmp_path / "normal.nc", **BARE)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_a_gap_makes_the_score_nan_unless_it_is_filled(truth, tmp_path):
    forecast = weatherbench_forecast()
    forecast["temperature"][2, 2, 0, 1, 1] = np.nan
    path = saved(forecast, tmp_path / "gappy.nc")
    found = evaluate(path, truth, **BARE)
    assert found.nonfinite.sum() == found.nonfinite.sel(model="gappy", field=T500)[1] == 1
    assert found.rmse.isnull().sum() == 1
    assert "500 hPa on 2001-01-08T12:00 is missing. Pass --fill" in found.warnings
    assert evaluate(path, truth, fill="nearest", **BARE).rmse.notnull().all()


def test_a_model_that_drifts_into_another_unit_is_scored_and_a_wrong_unit_refused(truth, tmp_path):
    forecast = weatherbench_forecast()
    forecast["temperature"][:, 3] -= 273
    bias = evaluate(saved(forecast, tmp_path / "cold.nc"), truth, **BARE).bias
    assert bias.sel(model="cold", field=T500, lead_hours=24) == pytest.approx(-273, abs=1)
    path = saved(weatherbench_forecast(hours=(1, 6, 12)) - 273.15, tmp_path / "celsius.nc")
    with pytest.raises(InputError, match="contradicts its unit"):
        evaluate(path, truth, **BARE)
    assert evaluate(path, truth, units={"t": "degC", "2t": "degC"}, **BARE).rmse.max() < 2


def test_files_of_one_stem_get_names_of_their_own_and_one_member_can_be_chosen(truth, tmp_path):
    forecast = weatherbench_forecast(starts=2, members=2)
    for folder in "xy":
        (tmp_path / folder).mkdir()
    paths = [saved(forecast, tmp_path / name) for name in ("x/f.nc", "y/f.nc")]
    paths.append(saved(forecast.sel(number=1), tmp_path / "f.zarr"))
    found = evaluate(paths, truth, member=1, **BARE)
    assert found.model.values.tolist()[:3] == ["x/f", "y/f", "f.zarr"]
    assert (found.rmse[0] == found.rmse[2]).all() and "crps" not in found


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.isel(prediction_timedelta=[0]), {}, "holds no forecast"),
        (lambda f: f.assign_coords(time=f.time + HOURS), {}, "at none of the times"),
        (lambda f: f.assign_coords(time=f.time + 9000 * HOURS), {}, "at none of the times"),
        (lambda f: f.assign_coords(level=[1, 2.5])[["temperature"]], {}, "none of them"),
        (lambda f: f.isel(latitude=[0, 1]), {}, "is regional"),
        (lambda f: f.assign_attrs(sampling="daily mean"), {}, "forecasts daily means"),
        (lambda f: f.convert_calendar("noleap"), {}, "noleap calendar"),
        (lambda f: f.isel(prediction_timedelta=[2]), {"lead": "6h"}, "shorter than the 12h"),
        (lambda f: f, {"forecast_step": "0h"}, "no start and lead of 0h"),
        (lambda f: f, {"climatology": "calender-day"}, "no climatology 'calender-day'"),
        (lambda f: f, {"climatology": "calendar-day"}, "calendar day of 2001-01-07"),
    ],
)
def test_what_cannot_be_scored_is_refused(truth, tmp_path, change, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(
            saved(change(weatherbench_forecast()), tmp_path / "f.nc"), truth, **options, **BARE
        )


def test_the_calendar_day_climatology_is_the_mean_of_the_training_years(tmp_path):
    years = [times_from(f"{year}-02-26", 10, 12 * HOUR) for year in (2001, 2002, 2003, 2004)]
    truth = make_store(tmp_path / "t.zarr", np.concatenate(years), red_noise(40, GRID), GRID)
    found = evaluate([], truth, "2004", "12h", climatology="calendar-day", **BARE)
    states = xr.open_zarr(truth.path).temperature.sel(level=500).load()
    days = states.time.dt.strftime("%m%d%H").str.replace("^0229", "0228")
    states = states.assign_coords(day=days)
    normal, observed = states[:30].groupby("day").mean(), states[31:]
    error = observed - normal.sel(day=observed.day)
    expected = np.sqrt((error**2).weighted(band_weights()).mean())
    rmse = found.rmse.sel(model="climatology", field=T500)
    assert rmse.item() == pytest.approx(expected.item(), rel=1e-4)
    assert "plain mean of each calendar day" in found.notices


@pytest.mark.parametrize("kind", ["month", "time", "constant", "suffixed"])
def test_a_climatology_may_be_monthly_dated_or_constant(truth, tmp_path, kind):
    daily = hourly_climatology().isel(hour=0, drop=True)
    dates = np.datetime64("1990-01-01", "ns") + 24 * HOURS * np.arange(366)
    file, expected = {
        "month": (daily.isel(dayofyear=slice(12)).rename(dayofyear="month"), 1),
        "time": (daily.rename(dayofyear="time").assign_coords(time=dates), 7),
        "constant": (daily.sel(dayofyear=50, drop=True), 50),
        "suffixed": (daily.rename({name: f"{name}_mean" for name in daily}), 7),
    }[kind]
    path = saved(file, tmp_path / "normal.nc")
    found = evaluate(
        [], truth, "2001-01-07", "6h", starts="2001-01-07T00", climatology=path, **BARE
    )
    observed = xr.load_dataset(truth.path).temperature.sel(time="2001-01-07T06")
    error = (daily.temperature.sel(dayofyear=expected) - observed).sel(level=500)
    bias = found.bias.sel(model="climatology", field=T500).item()
    assert bias == pytest.approx(error.weighted(band_weights()).mean().item(), abs=1e-5)


def test_a_climatology_that_lacks_a_field_or_a_day_is_refused(truth, tmp_path):
    normal = hourly_climatology()
    lacking = {
        "no temperature at 850": normal.sel(level=[500]),
        "2001-01-05": normal.head(dayofyear=4),
    }
    for message, file in lacking.items():
        with pytest.raises(InputError, match=message):
            evaluate([], truth, climatology=saved(file, tmp_path / f"{len(message)}.nc"), **BARE)


@pytest.mark.slow
def test_a_run_and_its_grib_file_stand_in_one_report(wave_run, wave_store, tmp_path):
    grib, flags = tmp_path / "waves.grib2", "--lead 12h --members 2"
    starts = "--start 2020-01-09T00 --end 2020-01-09T12"
    assert (
        main(f"forecast {wave_run.path} --init {wave_store} {starts} {flags} --out {grib}".split())
        == 0
    )
    command = f"evaluate {wave_run.path} {grib} --data {wave_store} {flags} --out {tmp_path}/s"
    assert main([*command.split(), "--climatology", "harmonics"]) == 0
    rows = list(csv.DictReader((tmp_path / "s/scores.csv").open()))
    run, file = (
        [float(row["value"]) for row in rows if row["model"] == name and row["metric"] != "bias"]
        for name in ("waves", "waves.grib2")
    )
    np.testing.assert_allclose(file, run, rtol=1e-3)
    assert {row["units"] for row in rows if row["metric"] == "mean_acc"} == {"1"}
    assert "Left out of waves:" in (tmp_path / "s/report.html").read_text(encoding="utf-8")
