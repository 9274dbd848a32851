"""Bad input ends with one message that names the file, the cause and the fix."""

import shutil
import tracemalloc

import netCDF4
import numpy as np
import pytest
import xarray as xr

from pear_jax.cli.main import main
from pear_jax.errors import InputError
from tests.ingestion.files import PRESSURE, TIMES, assert_same, clean, ingested, written


def holed(mark, **attrs):
    def change(data):
        data.t[2, 0, :, :9] = mark
        data.t.attrs.update(attrs)
        return data

    return change


def scaled(name, factor, offset=0):
    return lambda data: data.assign({name: data[name].copy(data=data[name] * factor + offset)})


def on_levels(values, **attrs):
    return lambda data: data[["t"]].assign_coords(level=("level", values, attrs))


def projected(data):
    north, east = xr.broadcast(40 + data.latitude / 9 + data.longitude / 99, data.longitude / 9)
    data = data.drop_vars(["latitude", "longitude"]).rename(latitude="y", longitude="x")
    return data.assign_coords(lat=(("y", "x"), north.values), lon=(("y", "x"), east.values))


HOLE = "25% of temperature at 500 hPa on 2020-02-01T00:00 is missing.*--fill"
CASES = {
    "a hemisphere": (lambda d: d.sel(latitude=slice(90, 0)), "regional.*whole globe"),
    "no polar caps": (lambda d: d.sel(latitude=slice(70, -70)), "regional.*whole globe"),
    "a sector": (lambda d: d.sel(longitude=slice(0, 330)), "regional.*whole globe"),
    "a projection": (projected, "projected.*Ask the provider for a global"),
    "hybrid levels": (on_levels([500, 850], units="hPa", long_name="hybrid level"), "model levels"),
    "numbered levels": (on_levels([136, 137]), "model levels.*pressure levels"),
    "sigma levels": (on_levels([0.5, 0.85]), "model levels.*pressure levels"),
    "heights": (on_levels([500, 850], units="m"), "states no pressure level"),
    "a lost level": (lambda d: d[["z"]].sel(level=500, drop=True), "too high to be the ground"),
    "NaN": (holed(np.nan), HOLE),
    "1e36": (holed(9.97e36), HOLE),
    "1e15": (holed(1e15), HOLE),
    "-9999": (holed(-9999), HOLE),
    "-9999 as a possible value": (
        lambda d: d.assign(z=d.z.where(d.latitude > -90, -9999)),
        "5.26% of geop",
    ),
    "Pa as hPa": (on_levels([50000, 85000], units="hPa"), "85000 hPa, far below the ground"),
    "outside the valid range": (holed(150, valid_min=180.0), HOLE),
    "height as geopotential": (
        scaled("z", 1 / 9.80665),
        "Read as m2 s-2.*1427.6.*as m, it is 14000",
    ),
    "Celsius as kelvin": (scaled("t", 1, -270), "Read as K.*read as degC.*--units"),
    "hPa as Pa": (scaled("msl", 0.01), "Read as Pa.*read as hPa"),
    "g/kg as kg/kg": (scaled("q", 1000), "Read as kg kg-1.*read as g kg-1"),
    "an unknown unit": (
        lambda d: d.assign(t=d.t.assign_attrs(units="W m-2")),
        "not a unit of temp",
    ),
    "members": (lambda d: d.expand_dims(realization=[1, 2]), "members 1, 2.*--member"),
    "no time": (lambda d: d.isel(time=0, drop=True), "no time.*--time"),
    "times as bare numbers": (lambda d: d.assign_coords(time=range(4)), "times without units"),
    "no field": (lambda d: d.mean(("latitude", "longitude")), "no field on a grid"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_cause_is_named_and_nothing_is_published(tmp_path, case):
    change, cause = CASES[case]
    with pytest.raises(InputError, match=f"(?s)part0.nc.*{cause}"):
        ingested(tmp_path, change(clean()))
    assert not (tmp_path / "out.zarr").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"variables": ["u"]}, r"no u_component_of_wind \(it has mean_sea_level_pressure, geop"),
        (
            {"variables": ["t"], "levels": [500, 925]},
            r"no temperature at 925 hPa \(it has 500, 850\)",
        ),
        ({"period": "1999"}, "no time that fits 1999.*2020-01-31T12:00/2020-02-01T06:00"),
        ({"every": "2h"}, "6h apart"),
        ({"daily_mean": True}, "no whole day"),
        ({"grid": "H2048"}, "past the limit"),
        ({"fill": "zeros"}, "nearest, mean or a number"),
        ({"preset": "era5"}, "era5-lite"),
    ],
)
def test_requests_that_cannot_be_met(tmp_path, options, cause):
    with pytest.raises(InputError, match=f"(?s){cause}"):
        ingested(tmp_path, clean(), **options)


def barely_changed(data):
    data.msl[1, 3, 4] += 5
    return data


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (clean(), barely_changed(clean()), "T18:00 is given twice.*part0.nc.*part1.nc.*up to 5"),
        (clean()[["t"]], clean()[["z"]].isel(time=[0, 1, 3]), "no geopotential .* 2020-02-01T00"),
        (clean()[["t"]], clean()[["z"]].convert_calendar("noleap"), "calendars .* differ"),
        (
            clean()[["t"]].assign_coords(number=1),
            clean()[["z"]].assign_coords(number=2),
            "different ensemble members 1, 2",
        ),
        (
            xr.Dataset({"tp": clean().msl[:2].assign_attrs(units="m")}),
            xr.Dataset({"tp": clean().msl[2:].assign_attrs(units="mm")}),
            "tp is given in 'm'.*'mm'",
        ),
    ],
)
def test_files_that_do_not_fit_together(tmp_path, first, second, cause):
    with pytest.raises(InputError, match=cause):
        ingested(tmp_path, first, second, method="bilinear")


def test_the_options_that_the_messages_offer_work(tmp_path, expected):
    mislabelled = scaled("z", 1 / 9.80665)(clean())
    assert_same(ingested(tmp_path, mislabelled, units={"z": "m"}), expected)
    ensemble = xr.concat([clean() * 2, clean()], xr.DataArray([1, 2], dims="number"))
    assert_same(ingested(tmp_path, ensemble, member=2), expected)
    undated = clean().isel(time=0, drop=True)
    assert_same(ingested(tmp_path, undated, time="2020-01-31T12"), expected.isel(time=[0]))


@pytest.mark.parametrize(("fill", "value"), [("nearest", 260), ("mean", 255), ("200", 200)])
def test_missing_values_are_filled_as_asked(tmp_path, fill, value):
    data = clean()[["t"]]
    data.t[:] = 255 + 5 * np.sign(data.latitude)
    data.t[:, :, [4, 14], 3] = np.nan
    found = ingested(tmp_path, data, grid="10", fill=fill).temperature
    np.testing.assert_allclose(found.sel(latitude=50, longitude=30), value, rtol=1e-6)
    np.testing.assert_array_equal(found.sel(longitude=40), data.t.sel(longitude=40)[..., ::-1])


def test_a_single_implausible_value_is_kept_with_a_warning(tmp_path, caplog):
    data = clean()
    data.msl[1, 4, 4] = 0
    assert ingested(tmp_path, data, grid="10")[PRESSURE].min() == 0
    assert "2020-01-31T18:00 has the implausible range 0 to" in caplog.text


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("kept", [0, 40, 20_000, -8])
def test_a_truncated_download(tmp_path, kind, kept):
    (path,) = written(tmp_path, clean(), format=kind)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"part0\.nc is truncated"):
        ingested(tmp_path, tmp_path)


@pytest.mark.parametrize(("content", "cause"), [(None, "100% .* missing"), (b"cut", "truncated")])
def test_a_zarr_chunk_that_is_lost_or_cut(tmp_path, content, cause):
    clean()[["msl"]].to_zarr(tmp_path / "in.zarr", zarr_format=2)
    chunk = tmp_path / "in.zarr/msl/0.0.0"
    chunk.write_bytes(content) if content else chunk.unlink()
    with pytest.raises(InputError, match=cause):
        ingested(tmp_path, tmp_path / "in.zarr")


def test_an_error_page_ends_the_command_with_code_2_and_one_message(tmp_path, capsys):
    (tmp_path / "jan.nc").write_text("\n<!DOCTYPE html><title>502 Bad Gateway</title>")
    assert main(["ingest", str(tmp_path / "jan.nc"), "--out", str(tmp_path / "out")]) == 2
    cause, fix = capsys.readouterr().err.splitlines()
    assert cause.startswith(f"error: {tmp_path / 'jan.nc'} is an HTML page")
    assert "download the file again" in fix


@pytest.mark.parametrize(
    ("rows", "levels", "grid", "limit"),
    [(18001, 1, "H4", "limit of 30,000,000"), (19, 100, "H1024", "limit of 4.0 GB")],
)
def test_limits_are_stated_before_memory_is_spent(tmp_path, rows, levels, grid, limit):
    east = np.linspace(0, 360, 2 * rows, endpoint=False)
    axes = {"level": 10 * np.arange(1, levels + 1), "lat": np.linspace(-90, 90, rows), "lon": east}
    (path,) = written(tmp_path, xr.Dataset(coords=axes | {"time": TIMES}))
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("t", "f4", ("time", *axes), compression="zlib")
    tracemalloc.start()
    with pytest.raises(InputError, match=limit):
        ingested(tmp_path, path, grid=grid)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_a_store_that_would_not_fit_its_disk(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(InputError, match=r"needs 21\.5 kB, past the limit of 1\.0 kB"):
        ingested(tmp_path, clean())
