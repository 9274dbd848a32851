"""NetCDF and Zarr in the providers' many layouts give the same store as the clean file."""

import logging

import cftime
import numpy as np
import pytest
import xarray as xr

from tests.ingestion.files import PRESSURE, TIMES, assert_same, at_cells, clean, ingested, written

HOUR = np.timedelta64(1, "h")
NCEP_1948 = 17067072
"""The first time of the NCEP/NCAR reanalysis, as its files count it."""


def test_the_clean_file_gives_the_analytic_values(expected):
    wave = np.arange(4)[:, None] / 10 + at_cells()
    np.testing.assert_array_equal(expected.time, TIMES)
    np.testing.assert_allclose(expected[PRESSURE], 1e5 + 1e3 * wave, atol=25)
    np.testing.assert_allclose(expected.temperature.sel(level=500), 255 + 10 * wave, atol=0.25)
    np.testing.assert_allclose(expected.geopotential.sel(level=850), 14e3 + 1e3 * wave, atol=25)
    assert expected.geopotential.units == "m2 s-2"
    assert {array.dtype.name for array in expected.values()} == {"float32"}


def with_levels(name, factor, units):
    def change(data):
        attrs = {"units": units} if units else {}
        return data.assign_coords(level=("level", data.level.values * factor, attrs)).rename(
            level=name
        )

    return change


def converted(name, new_name, units, factor=1, offset=0):
    def change(data):
        values = (data[name].astype(float) * factor + offset).assign_attrs(units=units)
        return data.drop_vars(name).assign({new_name: values})

    return change


def by_standard_names(data):
    names = {"msl": "air_pressure_at_mean_sea_level", "z": "geopotential", "t": "air_temperature"}
    for name, standard_name in (names | {"q": "specific_humidity"}).items():
        data[name].attrs["standard_name"] = standard_name
    data.latitude.attrs["units"], data.longitude.attrs["standard_name"] = "degrees_N", "longitude"
    return data.rename(msl="a", z="b", t="c", q="e", latitude="j", longitude="i")


def as_starts_and_steps(data):
    steps = {"step": np.array([6, 12]) * HOUR, "start": TIMES[::2] - 6 * HOUR}
    grouped = data.drop_vars("time").coarsen(time=2).construct(time=("start", "step"))
    return grouped.assign_coords(steps).rename(start="time")


def as_points(data):
    points = data.stack(point=("longitude", "latitude")).reset_index("point")
    return points.isel(point=np.random.default_rng(0).permutation(points.sizes["point"]))


def dated(values, units):
    return lambda data: data.assign_coords(time=("time", values, {"units": units}))


CHANGES = {
    "south first": lambda d: d.sortby("latitude"),
    "longitude first": lambda d: d.transpose("longitude", "level", "latitude", "time"),
    "from -180": lambda d: d.assign_coords(longitude=(d.longitude + 180) % 360 - 180).sortby(
        "longitude"
    ),
    "westward": lambda d: d.sortby("longitude", ascending=False),
    "both 0 and 360": lambda d: clean(longitudes=np.arange(0, 361, 10.0)),
    "a list of points": as_points,
    "levels reversed": lambda d: d.isel(level=[1, 0]),
    "plev in Pa": with_levels("plev", 100, "Pa"),
    "pressure_level in millibars": with_levels("pressure_level", 1, "millibars"),
    "isobaricInhPa": with_levels("isobaricInhPa", 1, "hPa"),
    "levels without units": with_levels("lev", 1, None),
    "valid_time": lambda d: d.rename(time="valid_time"),
    "times reversed": lambda d: d.isel(time=slice(None, None, -1)),
    "a scalar step": lambda d: d.assign_coords(time=TIMES - 6 * HOUR, step=6 * HOUR),
    "a step and valid times": lambda d: d.assign_coords(
        time=TIMES - HOUR, step=HOUR, valid_time=("time", TIMES)
    ),
    "times that say they are valid": lambda d: d.assign_coords(
        time=d.time.assign_attrs(standard_name="time"), step=HOUR
    ),
    "starts by steps": as_starts_and_steps,
    "NCEP's year 1": dated(NCEP_1948 + (TIMES - np.datetime64("1948")) / HOUR, "hours since 1-1-1"),
    "a time zone": dated(6 * np.arange(4), "hours since 2020-01-31 14:00:00 +02:00"),
    "CDO's days": dated([20200131.5, 20200131.75, 20200201, 20200201.25], "day as %Y%m%d.%f"),
    "WeatherBench names": lambda d: d.rename(
        msl=PRESSURE, z="geopotential", t="temperature", q="specific_humidity"
    ),
    "CMIP names": lambda d: d.rename(msl="psl", t="ta", q="hus", latitude="lat", longitude="lon"),
    "NCEP names": lambda d: d.rename(msl="slp", t="air", q="shum"),
    "capitals": lambda d: d.rename({name: name.upper() for name in d.variables}),
    "standard names": by_standard_names,
    "height in m": converted("z", "zg", "m", 1 / 9.80665),
    "z in gpm": converted("z", "z", "gpm", 1 / 9.80665),
    "height without a unit": converted("z", "hgt", "", 1 / 9.80665),
    "hPa": converted("msl", "msl", "hPa", 0.01),
    "Celsius": converted("t", "t", "degrees_Celsius", offset=-273.15),
    "g/kg": converted("q", "q", "g/kg", 1000),
    "one member": lambda d: d.expand_dims(number=[3]),
    "a scalar expver": lambda d: d.assign_coords(expver="0005"),
    "expver as a label": lambda d: d.assign_coords(
        expver=("time", ["0001", "0001", "0005", "0005"])
    ),
    "a stale valid range": lambda d: d.assign(t=d.t.assign_attrs(valid_range=[-90.0, 60.0])),
}


@pytest.mark.parametrize("change", CHANGES)
def test_layouts_names_and_units_change_nothing(tmp_path, expected, change):
    assert_same(ingested(tmp_path, CHANGES[change](clean())), expected)


def test_longitudes_from_half_a_cell(tmp_path, expected):
    centred = clean(np.arange(-85, 90, 10.0), np.arange(5, 360, 10.0))
    np.testing.assert_allclose(ingested(tmp_path, centred)[PRESSURE], expected[PRESSURE], atol=25)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", 2, 3])
def test_formats_are_recognised_by_content_under_any_name(tmp_path, expected, kind):
    path = tmp_path / "données d'été" / "météo [1].grib"
    path.parent.mkdir()
    if isinstance(kind, int):
        clean().to_zarr(path, zarr_format=kind, consolidated=False)
    else:
        clean().to_netcdf(path, format=kind)
    assert_same(ingested(tmp_path, path), expected)


def test_one_call_mixes_layouts_and_files_split_in_every_way(tmp_path, expected):
    data = clean()
    parts = [
        data[["t", "q"]].isel(time=[3, 2]).rename(time="valid_time", level="pressure_level"),
        data[["z"]].sel(level=500),
        data[["msl"]].isel(time=0),
        with_levels("plev", 100, "Pa")(data[["z"]].sel(level=[850])).sortby("latitude"),
        CHANGES["Celsius"](data[["t", "q"]].isel(time=[0, 1, 2])),
        data[["msl"]].isel(time=[1, 2, 3]).assign_coords(time=TIMES[1:] - HOUR, step=HOUR),
    ]
    assert_same(ingested(tmp_path, *parts), expected)


@pytest.mark.parametrize("source", ["raw", "raw/**/*.nc"])
def test_folders_and_globs_pass_over_notes(tmp_path, expected, source):
    (tmp_path / "raw/2020").mkdir(parents=True)
    written(tmp_path / "raw/2020", clean().isel(time=[2, 3]), clean().isel(time=[0, 1]))
    (tmp_path / "raw/index.html").write_text("<html>A listing</html>")
    assert_same(ingested(tmp_path, tmp_path / source), expected)


@pytest.mark.parametrize("labels", [[1, 5], ["0005", "0001"]])
def test_final_data_is_filled_from_preliminary_and_never_summed(tmp_path, expected, labels):
    data = clean()
    final = data.where(data.time < TIMES[2])
    preliminary = (data + (data.time == TIMES[1])).where(data.time > TIMES[0])
    parts = [final, preliminary][:: 1 if labels[0] == 1 else -1]
    both = xr.concat(parts, xr.DataArray(labels, dims="expver", name="expver"))
    assert_same(ingested(tmp_path, both), expected)


def test_packed_integers_are_decoded_and_may_repeat_with_another_packing(tmp_path, expected):
    paths = [tmp_path / "a.nc", tmp_path / "b.nc"]
    for path, scale in zip(paths, (0.9, 1.1), strict=True):
        packing = {"dtype": "i2", "scale_factor": scale, "add_offset": 35e3, "_FillValue": -32767}
        data = clean()[["z"]]
        data.z.attrs["valid_range"] = np.int16([-32766, 32767])
        data.to_netcdf(path, encoding={"z": packing})
    assert_same(ingested(tmp_path, *paths), expected[["geopotential"]], 1e-5)


def test_chunks_that_span_times_and_levels_are_decompressed_once(tmp_path, expected, monkeypatch):
    chunks = {name: {"chunks": (3, *array.shape[1:])} for name, array in clean().items()}
    clean().to_zarr(tmp_path / "in.zarr", zarr_format=2, encoding=chunks)
    loads, load = [], xr.Variable.load
    # Room for the block in use, and for no other.
    monkeypatch.setattr("pear_jax.ingestion.readers.blocks._ALL_BLOCKS_BYTES", 3 * 2 * 19 * 36 * 4)
    monkeypatch.setattr(xr.Variable, "load", lambda v, **k: loads.append(v.shape) or load(v, **k))
    assert_same(ingested(tmp_path, tmp_path / "in.zarr"), expected)
    assert sum(shape[-2:] == (19, 36) for shape in loads) == 4 * 2


def test_specific_humidity_is_derived_with_a_notice(tmp_path, caplog):
    data = clean()[["t"]]
    data["t"][:, 0], data["t"][:, 1] = 233.15, 293.15
    data["r"] = xr.full_like(data.t, 50).assign_attrs(units="%")
    with caplog.at_level(logging.INFO, "pear_jax"):
        found = ingested(tmp_path, data, variables=["q"])
    # Tabulated saturation: 2,339 Pa over water at 20 degrees, and 12.84 Pa over ice at -40.
    vapour, pressure = 0.5 * np.array([2339, 12.84]), np.array([85e3, 50e3])
    humidity = 0.622 * vapour / (pressure - 0.378 * vapour)
    np.testing.assert_allclose(found.specific_humidity.mean(("time", "cell")), humidity, rtol=3e-3)
    assert "derived from relative_humidity" in caplog.text
    assert list(found) == ["specific_humidity"]


@pytest.mark.parametrize(("calendar", "days"), [("360_day", (29, 30)), ("noleap", (27, 28))])
def test_a_model_calendar_is_kept(tmp_path, calendar, days):
    dates = [(2, days[0]), (2, days[1]), (3, 1), (3, 2)]
    times = [cftime.datetime(2020, *date, 12, calendar=calendar) for date in dates]
    found = ingested(tmp_path, clean().assign_coords(time=times), period="2020-02-01/2020-03-01")
    assert [(time.month, time.day, time.hour) for time in found.time.values] == [
        (*date, 12) for date in dates[:3]
    ]
    assert found.time.dt.calendar == calendar


def test_static_fields_and_variables_outside_the_table_come_along(tmp_path):
    data = clean()[["msl"]]
    data["tp"] = (data.msl * 1e-8).assign_attrs(units="m")
    constants = xr.Dataset({"orog": xr.full_like(data.msl, 300).assign_attrs(units="m")})
    constants["sftlf"] = xr.full_like(data.msl[0], 30).assign_attrs(units="%").drop_vars("time")
    found = ingested(tmp_path, data, constants)
    assert found.geopotential_at_surface.dims == found.land_sea_mask.dims == ("cell",)
    np.testing.assert_allclose(found.geopotential_at_surface, 300 * 9.80665, rtol=1e-6)
    np.testing.assert_allclose(found.land_sea_mask, 0.3, rtol=1e-6)
    np.testing.assert_allclose(found.tp, found[PRESSURE] * 1e-8, rtol=1e-6)
    assert found.tp.units == "m"


def test_a_name_or_standard_name_alone_does_not_make_a_table_variable(tmp_path):
    data = clean()[["t"]].assign_coords(height=((), 2.0, {"units": "m"}))
    air = {"standard_name": "air_temperature"}
    data["tasmax"] = data.t[:, 1].drop_vars("level").assign_attrs(air, cell_methods="time: maximum")
    data["anomaly"] = (data.t - 260).assign_attrs(data.t.attrs | air)
    data["w"] = (data.t / 1000).assign_attrs(units="m s-1")
    assert set(ingested(tmp_path, data)) == {"temperature", "tasmax", "anomaly", "w"}


def test_what_cannot_be_used_is_listed_and_skipped_unless_others_were_asked_for(tmp_path, caplog):
    data = clean()
    data["sst"], data["ice"] = (data.msl.where(data.latitude > 0, gap) for gap in (np.nan, -999))
    data["soil"] = data.msl.expand_dims(depth=[1, 2])
    assert not {"sst", "ice", "soil"} & set(ingested(tmp_path, data))
    assert len(caplog.records) == 2
    assert "skipped ice, sst: values are missing" in caplog.text
    assert "skipped soil" in caplog.text
    caplog.clear()
    found = ingested(tmp_path, data, variables=["T"], levels=[500])
    assert (list(found), found.level.values, caplog.text) == (["temperature"], [500], "")
