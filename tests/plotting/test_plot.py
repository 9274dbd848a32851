import json
import re

import numpy as np
import pyproj
import pytest
from PIL import Image

from pear_jax import InputError, forecast, plot
from pear_jax.cli.main import main
from pear_jax.data.datasets import to_dataset
from pear_jax.data.fields import Fields
from pear_jax.data.store import WINDOW_KEY
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import HOUR
from pear_jax.forecasting.grib_file import open_grib_file
from pear_jax.grids import HealpixGrid, parse_grid
from pear_jax.plotting import colours, pictures
from pear_jax.plotting.projections import Projection
from tests.plotting.weather import (
    BIAS,
    START,
    forecast_dataset,
    pressure,
    write_forecast,
    write_truth,
)

GRID = HealpixGrid(8)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weather")
    write_forecast(folder / "forecast.nc", GRID)
    write_forecast(folder / "ensemble.nc", parse_grid(6), offsets=[-2, 0, 2])
    write_truth(folder / "truth.zarr", GRID)
    write_truth(folder / "later.zarr", GRID, hours=(48, 54))
    return folder


@pytest.fixture
def figures(monkeypatch):
    """The Matplotlib figures that pictures are saved from."""
    drawn, show = [], pictures.Sheet.show

    def remember(sheet, indices):
        show(sheet, indices)
        drawn.append(sheet.figure)

    monkeypatch.setattr(pictures.Sheet, "show", remember)
    return drawn


def titled(figure):
    return {axes.get_title("left"): axes for axes in figure.axes if axes.get_title("left")}


def data_of(page):
    return json.loads(re.search('id="data">(.*?)</script>', page.read_text("utf-8"))[1])


@pytest.mark.parametrize("centre", [(55, 15), (90, 0), (-90, 0), (-30, -170)])
def test_the_projection_is_projs_stereographic(centre):
    latitude, longitude = np.random.default_rng(0).uniform([-80, -180], [80, 180], (50, 2)).T
    proj = pyproj.Proj(proj="stere", lat_0=centre[0], lon_0=centre[1], R=180 / np.pi)
    ours, (x, y) = Projection(*centre[::-1]), proj(longitude, latitude)
    np.testing.assert_allclose(ours.project(latitude, longitude), (x, y), atol=1e-6)
    north, east = ours.unproject(x, y)
    np.testing.assert_allclose((north, (east + 180) % 360 - 180), (latitude, longitude), atol=1e-6)
    step = np.array(proj(longitude, latitude + 1e-4)) - (x, y)
    np.testing.assert_allclose(ours.north(x, y), step / np.hypot(*step), atol=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_bands_are_round_and_freezing_divides_blue_from_the_rest(seed):
    random = np.random.default_rng(seed)
    values = random.normal(random.uniform(-40, 30), random.uniform(1, 15), 500)
    shading = colours.TEMPERATURE.shading(values)
    edges = np.array(shading.edges)
    assert len(shading.colours) == edges.size + 1 == len(set(shading.colours))
    assert ((values > edges[0]) & (values < edges[-1])).mean() > 0.9
    assert all(len(f"{edge:g}") <= 5 for edge in edges)
    for upper, colour in zip(edges, shading.colours, strict=False):
        _, green, blue = bytes.fromhex(colour[1:])
        assert (blue > green) == (upper <= 0)


def test_a_picture_shows_the_weather_its_truth_and_its_series(files, tmp_path, figures):
    out = tmp_path / "picture.png"
    arguments = ["plot", files / "ensemble.nc", "--truth", files / "truth.zarr", "--out", out]
    arguments += ["--lead", "12h", "--members", "2", "--points", "Quito=0,-78"]
    assert main(list(map(str, arguments))) == 0
    assert Image.open(out).format == "PNG"
    maps = titled(figures[0])
    shown = {
        title.split()[0]: axes.images[0].get_array() for title, axes in maps.items() if axes.images
    }
    rows, columns = shown["Truth"].shape
    latitudes = 180 * (np.arange(rows)[:, None] + 0.5) / rows - 90
    truth = pressure(latitudes, 360 * (np.arange(columns) + 0.5) / columns - 180, 12)
    expected = {"Mean": truth + BIAS, "Member": truth + BIAS + 2, "Truth": truth}
    for name, values in (expected | {"Error": BIAS, "Spread": 2}).items():
        np.testing.assert_allclose(shown[name], values, atol=0.8, err_msg=name)
    assert any(re.fullmatch(r"Error \(RMSE (3\.0|2\.9)\d hPa\)", title) for title in maps)
    line = maps["Quito (0.0°N 78.0°W)"].lines[0]
    np.testing.assert_allclose(line.get_xdata(), [6, 12, 18, 24])
    expected = pressure(0, -78, line.get_xdata()) + BIAS
    np.testing.assert_allclose(line.get_ydata(), expected, atol=1e-3)


def test_arrows_turn_with_the_meridians(files, tmp_path, figures):
    plot(files / "forecast.nc", tmp_path / "wind.png", fields="wind", region="arctic")
    arrows = titled(figures[0])["Forecast"].collections[-1]
    # Around the north pole, north is inward and east is anticlockwise.
    outward = np.exp(1j * np.arctan2(arrows.Y, arrows.X))
    np.testing.assert_allclose((arrows.U + 1j * arrows.V) / outward, -16 + 12j, atol=0.01)


def test_an_animation_has_a_frame_for_each_time(files, tmp_path):
    out = plot(files / "truth.zarr", tmp_path / "a.gif", start="2020-01-01T06", lead="12h")
    assert Image.open(out).n_frames == 3


def test_a_page_holds_the_chosen_start_and_the_rmse_of_its_region(files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dataset = forecast_dataset(GRID)
    dataset["mean_sea_level_pressure"][..., GRID.cell_latitudes < 0] += 1000
    dataset.reindex(time=dataset["time"].values + np.array([-6, 0], "m8[h]")).to_netcdf("two.nc")
    options = {"truth": files / "truth.zarr", "region": "europe", "fields": "msl", "lead": "12h"}
    data = data_of(plot("two.nc", start="2020-01-01", **options))
    assert (tmp_path / "two.html").is_file()
    assert data["when"]["1"] == "+12 h · valid Wed 1 Jan 2020, 12 UTC"
    errors = [at["mean"] for at in data["channels"][0]["errors"].values()]
    assert errors == pytest.approx([BIAS**2] * 2, rel=1e-3)


def even_truth(path, fields, values, **attrs):
    """The same `values` everywhere, at every six hours of a day."""
    with write_store(path, GRID, fields, variable_attrs=attrs) as writer:
        states = np.broadcast_to(np.c_[values], (5, fields.size, GRID.size))
        writer.append(START + 6 * HOUR * np.arange(5), states)
    return path


def even_forecast(fields, values):
    """`values` are by lead and channel."""
    coordinates = forecast_dataset(GRID, hours=range(6, 6 * len(values) + 1, 6)).coords
    states = np.float32(values)[None, :, :, None].repeat(GRID.size, axis=-1)
    leading = {name: coordinates[name].values for name in ("time", "prediction_timedelta")}
    return to_dataset(states, GRID, fields, leading)


def first_errors(page):
    """By title, the mean squared error at the first lead of each view, if it has a truth."""
    data = data_of(page)
    errors = {v["title"]: data["channels"][v["channels"][0]]["errors"] for v in data["views"]}
    return {title: own.get("0", {}).get("mean") for title, own in errors.items()}


def test_single_levels_meet_their_truth_and_get_no_empty_neighbours(files, tmp_path):
    fields = Fields(("geopotential_500hPa", "temperature_850hPa"))
    truth = even_truth(tmp_path / "truth.zarr", fields, [550 * 98.0665, 283.15])
    even_forecast(fields, [[552 * 98.0665, 286.15]]).to_netcdf(tmp_path / "f.nc")
    expected = {"Geopotential height at 500 hPa": 4, "Temperature at 850 hPa": 9}
    page = plot(tmp_path / "f.nc", tmp_path / "f.html", truth=truth)
    assert first_errors(page) == pytest.approx(expected, rel=1e-3)
    page = plot(truth, tmp_path / "t.html", truth=files / "truth.zarr", fields="t")
    assert first_errors(page) == {"Temperature at 850 hPa": 0}


def test_the_colours_of_errors_show_the_first_lead_and_the_last(tmp_path):
    fields = Fields(("mean_sea_level_pressure",))
    truth = even_truth(tmp_path / "truth.zarr", fields, [1e5])
    even_forecast(fields, [[1e5 + 150], [1e5 + 3300]]).to_netcdf(tmp_path / "f.nc")
    (view,) = data_of(plot(tmp_path / "f.nc", tmp_path / "f.html", truth=truth))["views"]
    bands = view["shadings"]["error"]
    assert bands["edges"][6:] == bands["ticks"][6:] == [0.5, 1, 2, 5, 10, 20]


def test_a_truth_in_another_unit_is_left_out(tmp_path, caplog):
    fields = Fields(("2m_temperature", "tp"))
    truth = even_truth(tmp_path / "truth.zarr", fields, [280, 0.002], tp={"units": "m"})
    dataset = even_forecast(fields, [[280, 2]])
    dataset["tp"].attrs["units"] = "kg m-2"
    dataset.to_netcdf(tmp_path / "f.nc")
    page = plot(tmp_path / "f.nc", tmp_path / "f.html", truth=truth)
    assert first_errors(page) == {"2 m temperature": 0, "tp": None}
    assert "tp has no truth" in caplog.text


def test_sums_are_taken_over_the_windows_of_their_truth(tmp_path):
    fields, attrs = Fields(("tp",)), {"units": "kg m-2", WINDOW_KEY: "12h"}
    truth = even_truth(tmp_path / "truth.zarr", fields, [4], tp=attrs)
    windows = {"tp": 6 * HOUR}
    with open_grib_file(
        tmp_path / "f.grib2", GRID, fields, None, {"tp": "kg m-2"}, windows
    ) as file:
        for hours in (6, 12, 18):
            file.write(START, hours * HOUR, np.full((1, 1, GRID.size), 2.0))
    (channel,) = data_of(plot(tmp_path / "f.grib2", tmp_path / "f.html", truth=truth))["channels"]
    assert channel["errors"] == {"0": {}, "1": {"mean": 0}, "2": {"mean": 0}}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "layout"), [("f.grib2", {}), ("cf.nc", {"layout": "cf"})])
def test_every_format_of_a_forecast_draws_alike(wave_run, wave_store, tmp_path, name, layout):
    pages = []
    for file, options in (("plain.zarr", {}), (name, layout)):
        when = {"start": "2020-01-02", "lead": "12h", "grid": 10, "members": 2}
        made = forecast(wave_run.path, wave_store, tmp_path / file, **when, **options)
        pages.append(data_of(plot(made, tmp_path / f"{file}.html", truth=wave_store)))
    assert pages[0]["when"] == pages[1]["when"]
    for first, second in zip(*(page["channels"] for page in pages), strict=True):
        assert first["errors"]["1"] == pytest.approx(second["errors"]["1"], rel=0.01)


def test_a_page_is_thinned_to_its_size_headlines_last_and_says_so(tmp_path):
    dataset = forecast_dataset(HealpixGrid(16), offsets=[0, 1], hours=range(6, 49, 6))
    random = np.random.default_rng(0)
    for name in ("u_component_of_wind", "v_component_of_wind"):
        dataset[name] += random.normal(0, 9, dataset[name].shape).astype("f4")
    dataset.assign_attrs(simulated="true").to_netcdf(source := tmp_path / "rough.nc")
    whole, thin = (
        plot(source, tmp_path / "a.html"),
        plot(source, tmp_path / "b.html", megabytes=0.3),
    )
    assert whole.stat().st_size > 3e5 >= thin.stat().st_size
    assert "Thinned" not in whole.read_text("utf-8")
    assert "kept without single members" in thin.read_text("utf-8")
    headlines, others = data_of(thin)["groups"]
    assert (headlines["members"], len(headlines["indices"])) == ([0, 1], 8)
    assert others["members"] == []
    with pytest.raises(InputError, match="Raise --megabytes"):
        plot(source, tmp_path / "c.html", megabytes=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".html", ".png"])
def test_a_forecast_that_ran_away_is_still_drawn(files, tmp_path, suffix):
    dataset = forecast_dataset(GRID)
    dataset["mean_sea_level_pressure"][0, 2] = np.nan
    dataset["mean_sea_level_pressure"][0, 3] *= 1e25
    dataset.to_netcdf(tmp_path / "f.nc")
    options = {"truth": files / "truth.zarr", "fields": "msl", "lead": ["18h", "24h"]}
    assert plot(tmp_path / "f.nc", tmp_path / f"f{suffix}", **options).stat().st_size < 1e6


@pytest.mark.slow
def test_a_runs_curves_are_its_metrics(wave_run, tmp_path):
    from pear_jax.plotting.losses import _curves
    from pear_jax.runs.run import Run

    run = Run.open(wave_run)
    rows = [json.loads(line) for line in (run.path / "metrics.jsonl").read_text().splitlines()]
    page = plot(run.path, tmp_path / "loss.html").read_text("utf-8")
    assert f"{rows[-1]['valid_loss']:.4g}, at step 60" in page
    assert len(re.search('polyline points="([^"]+)"[^>]*><title>Training', page)[1].split()) == 60
    assert Image.open(plot(run.path, tmp_path / "loss.png")).format == "PNG"
    with pytest.raises(InputError, match="no maps"):
        plot(run.path, tmp_path / "loss.gif")
    (line,) = _curves(run, [{"step": step, "loss": step} for step in range(1, 1001)])[0].lines
    np.testing.assert_allclose([line.y, *line.band], np.arange(3, 1000, 5) + np.c_[[0, -2, 2]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "plot.jpg"}, "End it in .html, .png or .gif"),
        ({"out": "mine.html"}, "already exists"),
        ({"source": "absent.nc"}, "absent.nc"),
        ({"source": "mine.html"}, "mine.html"),
        ({"fields": "temprature"}, "Did you mean temperature"),
        ({"fields": "t700"}, "it is at 500, 850 hPa"),
        ({"start": "2020-01-02"}, "it has 2020-01-01T00:00"),
        ({"lead": "7h", "out": "plot.png"}, "run from 6h to 1d"),
        ({"lead": "1h"}, "run from 6h to 1d"),
        ({"members": [1]}, "it is no ensemble"),
        ({"region": "eurpe"}, "Did you mean europe"),
        ({"points": "Oslo"}, "not a point"),
        ({"truth": "later.zarr"}, "none of the times"),
        ({"megabytes": 0}, "positive"),
        ({"forecast_step": "6h"}, "Pass --lead 6h"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(files, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    (mine := tmp_path / "mine.html").write_text("mine")
    options = options | ({"truth": files / options["truth"]} if "truth" in options else {})
    with pytest.raises(InputError, match=message):
        plot(**({"source": files / "forecast.nc", "out": "plot.html"} | options))
    assert list(tmp_path.iterdir()) == [mine]
    assert mine.read_text() == "mine"
