"""GRIB and the CF layout, read back by the programs that they are written for."""

import shutil
import subprocess

import eccodes
import healpy
import numpy as np
import pytest
import xarray as xr

import pear_jax
from pear_jax.cli.main import main
from pear_jax.data.datasets import from_dataset
from pear_jax.data.fields import Fields
from pear_jax.data.times import HOUR, parse_time
from pear_jax.data.variables import TABLE, VARIABLES
from pear_jax.errors import InputError
from pear_jax.forecasting.forecast import ForecastJob
from pear_jax.forecasting.narrowing import narrowed
from pear_jax.grids import parse_grid
from tests.forecasting.opening import open_forecast
from tests.verification.worlds import Damped

FIELDS = Fields(("2m_temperature",), ("temperature", "u_component_of_wind"), (850, 500, 7.5))
START = "2001-01-31T18"
VALID = np.datetime64(START) + np.timedelta64(6, "h") * np.arange(1, 4)
needs_cdo = pytest.mark.skipif(not shutil.which("cdo"), reason="CDO is not installed")


class Unchanging(Damped):
    def rollout(self, states, times, steps, *, members=1, seed=0):
        return (np.repeat(states, members, axis=1) for _ in range(steps))


def job(grid="30", members=None, starts=1, fields=FIELDS, states=None, kind=Damped, **changes):
    grid = parse_grid(grid)
    if states is None:
        states = 280 + 10 * np.random.default_rng(0).normal(size=(fields.size, grid.size))
    settings = {
        "predictor": kind(grid=grid, fields=fields, noise=0.5, step=changes.pop("step", 6 * HOUR)),
        "read": lambda start: np.float32(states + start)[None],
        "times": parse_time(START) + 12 * HOUR * np.arange(starts),
        "calendar": "proleptic_gregorian",
        "units": {},
        "attrs": {},
    }
    return ForecastJob(**settings | changes, steps=3, grid=grid, members=members, seed=0)


def messages(path, *keys):
    with path.open("rb") as file:
        while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
            arrays = ("values", "latitudes", "longitudes")
            yield tuple(
                (eccodes.codes_get_array if key in arrays else eccodes.codes_get)(handle, key)
                for key in keys
            )
            eccodes.codes_release(handle)


def cdo(*arguments):
    done = subprocess.run(["cdo", "-s", *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("grid", ["30", "6x14", "F3"])
def test_cfgrib_reads_the_starts_leads_members_levels_and_grid(tmp_path, grid):
    made = job(grid, members=2, starts=2)
    path, expected = made.write(tmp_path / "f.grib2", False, []), made.to_dataset()
    for short_name, name in (("t", "temperature"), ("2t", "2m_temperature")):
        options = {"indexpath": "", "filter_by_keys": {"shortName": short_name}}
        read = xr.load_dataset(path, engine="cfgrib", decode_timedelta=True, **options)
        (found,) = read.sortby("latitude").values()
        found = found.transpose("time", "step", "number", ...)
        np.testing.assert_allclose(found, expected[name], rtol=2e-7)
        for theirs, ours in zip(found.dims, expected[name].dims, strict=True):
            if found[theirs].dtype.kind in "mM":
                np.testing.assert_array_equal(found[theirs], expected[ours])
            elif ours != "level":  # ecCodes' `level` drops the fraction of a hectopascal.
                np.testing.assert_allclose(found[theirs], expected[ours], atol=1e-4)


def test_eccodes_places_healpix_cells_as_healpy_does(tmp_path):
    made = job("H4", members=2)
    path = made.write(tmp_path / "f.grib2", False, [])
    keys = "gridType", "latitudes", "longitudes", "values", "number", "validityDate", "validityTime"
    read, expected = list(messages(path, *keys)), from_dataset(made.to_dataset())[0]
    for (kind, north, east, values, *_), field in zip(read, expected.reshape(-1, 192), strict=True):
        assert kind == "healpix"
        cells = healpy.ang2pix(4, east, north, nest=True, lonlat=True)
        np.testing.assert_allclose(values, field[cells], rtol=2e-7)
    whens = [(20010201, 0), (20010201, 600), (20010201, 1200)]
    assert [each[4:] for each in read[:: FIELDS.size]] == [(n, *w) for w in whens for n in (0, 1)]


@pytest.mark.parametrize("grid", ["H2", "30"])
def test_every_variable_of_the_table_comes_back_through_ingest(tmp_path, grid):
    surface, upper = (tuple(v.name for v in TABLE if v.kind == k) for k in ("surface", "upper"))
    fields, size = Fields(surface, upper, (850, 7.5)), parse_grid(grid).size
    ranges = [VARIABLES[n].mean_range(at) or VARIABLES[n].values for n, at in fields.channels]
    shares = np.random.default_rng(0).uniform(0.4, 0.6, (fields.size, size))
    states = np.array([low + (high - low) * s for (low, high), s in zip(ranges, shares)])  # noqa: B905
    made = job(grid, fields=fields, states=states, kind=Unchanging)
    path = made.write(tmp_path / "f.grb2", False, [])
    names = "msl 10u 10v 2t 2d sp z q t u v w r vo d"
    assert [*dict.fromkeys(name for (name,) in messages(path, "shortName"))] == names.split()
    store = pear_jax.ingest(path, tmp_path / "store.zarr", grid)
    assert store.fields == fields and (store.times.astype("M8[s]") == VALID).all()
    error = np.abs(store.read([2])[0] - states) / np.abs(states).max(axis=1, keepdims=True)
    assert error.max() < 3e-7


@pytest.mark.parametrize(
    ("name", "layout"), [("f.nc", "cf"), ("f.zarr", "cf"), ("f.grib", "weatherbench")]
)
@pytest.mark.parametrize(("grid", "step"), [("H2", 6 * HOUR), ("30", 1800)])
def test_each_format_opens_as_the_default_layout(tmp_path, name, layout, grid, step):
    made = job(grid, members=2, step=step, written=Fields((), ("temperature",), (850, 7.5)))
    with open_forecast(made.write(tmp_path / name, False, [], layout=layout)) as opened:
        whole = job(grid, members=2, step=step).to_dataset()
        xr.testing.assert_allclose(opened, whole[["temperature"]].sel(level=[850, 7.5]), rtol=2e-7)


def test_the_cf_layout_has_valid_times_and_a_scalar_start(tmp_path):
    written = xr.load_dataset(job().write(tmp_path / "f.nc", False, [], layout="cf"))
    assert written.temperature.dims == ("time", "level", "latitude", "longitude")
    assert written.temperature.forecast_reference_time == np.datetime64(START)
    assert (written.time == VALID).all()


@needs_cdo
@pytest.mark.parametrize(
    ("name", "layout", "grid"),
    [("f.nc", "cf", "30"), ("f.nc", "cf", "H2"), ("f.grib2", "weatherbench", "30")],
)
def test_cdo_finds_the_times_levels_and_places(tmp_path, name, layout, grid):
    made = job(grid)
    path = made.write(tmp_path / name, False, [], layout=layout)
    is_grib = name == "f.grib2"
    chosen, scale = ("-selname,t", 100) if is_grib else ("-selname,temperature", 1)
    assert len(cdo("showname", path)) == 3
    assert cdo("showtimestamp", path) == [f"{time}:00:00" for time in VALID]
    assert [float(p) / scale for p in cdo("showlevel", chosen, path)] == [850, 500, 7.5]
    assert "pressure" in cdo("zaxisdes", chosen, path)
    place = f"-remapnn,lon={made.grid.cell_longitudes[20]}_lat={made.grid.cell_latitudes[20]}"
    series = cdo("outputf,%.5f", place, f"-sellevel,{500 * scale}", chosen, path)
    expected = from_dataset(made.to_dataset())[0, :, 2, 20]
    np.testing.assert_allclose(np.array(series, float), expected, rtol=1e-6)


def test_a_sum_outside_the_table_keeps_its_window(tmp_path):
    made = job(fields=Fields(("tp",)), members=2, units={"tp": "kg m-2"}, windows={"tp": 6 * HOUR})
    path = made.write(tmp_path / "f.grib2", False, [])
    found = list(messages(path, "shortName", "stepType", "stepRange", "number"))
    assert found == [("tp", "accum", span, n) for span in ("0-6", "6-12", "12-18") for n in (0, 1)]
    with open_forecast(path) as opened:
        np.testing.assert_allclose(opened.tp, made.to_dataset().tp, rtol=2e-7)


@pytest.mark.parametrize(
    ("name", "layout", "changes", "message"),
    [
        ("f.nc", "cf", {"starts": 2}, "holds one start"),
        ("f.nc", "cdo", {}, "no layout 'cdo'"),
        ("f.grib2", "cf", {}, "for NetCDF and Zarr"),
        ("f.grib2", "weatherbench", {"calendar": "noleap"}, "noleap calendar"),
        ("f.grib2", "weatherbench", {"attrs": {"sampling": "daily mean"}}, "daily means"),
        ("f.grib2", "weatherbench", {"fields": Fields(("mine",))}, "no code for mine"),
        ("f.grib2", "weatherbench", {"fields": Fields(("tcwv",)), "units": {"tcwv": "K"}}, "in K"),
        ("f.grib2", "weatherbench", {"members": 255}, "up to 254"),
    ],
)
def test_what_a_format_cannot_say_is_refused(tmp_path, name, layout, changes, message):
    with pytest.raises(InputError, match=message):
        job(**changes).write(tmp_path / name, False, [], layout=layout)
    assert not list(tmp_path.iterdir())


def test_variables_and_levels_narrow_by_any_name():
    fields = Fields(("2m_temperature", "geopotential_500hPa"), FIELDS.upper, (850, 500))
    assert narrowed(fields, (), (), "run") == fields
    assert narrowed(fields, ["u", "z"], (), "run") == Fields(
        ("geopotential_500hPa",), ("u_component_of_wind",), (850, 500)
    )
    assert narrowed(fields, None, [850], "run") == Fields(("2m_temperature",), FIELDS.upper, (850,))
    assert narrowed(fields, ["z500"], None, "run") == Fields(("geopotential_500hPa",))
    refused = {
        "no msl": (["msl"], ()),
        "no t2m at 500": (["t2m"], [500]),
        "at once": (["t850"], ()),
    }
    for message, flags in refused.items():
        with pytest.raises(InputError, match=message):
            narrowed(fields, *flags, "run")


@pytest.mark.slow
def test_the_command_narrows_and_lays_out(wave_run, wave_store, tmp_path):
    command = f"forecast {wave_run.path} --init {wave_store} --lead 12h --out {tmp_path}"
    assert main(f"{command}/all.nc".split()) == 0
    assert main(f"{command}/one.nc --layout cf --variables v --levels 500".split()) == 0
    whole, one = (xr.load_dataset(tmp_path / name) for name in ("all.nc", "one.nc"))
    assert list(one) == ["v_component_of_wind"]
    np.testing.assert_equal(
        one.v_component_of_wind.values, whole.v_component_of_wind.sel(level=[500]).values[0]
    )
