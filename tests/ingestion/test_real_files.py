"""Unchanged public files, against cfgrib, xarray, SciPy and healpy."""

import cfgrib
import healpy
import numpy as np
import pytest
import xarray as xr

from pear_jax.cli.main import main
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.errors import InputError
from tests.ingestion.files import PRESSURE, ingested

G = 9.80665
EAST, NORTH = healpy.pix2ang(8, np.arange(768), nest=True, lonlat=True)
U10, SURFACE = "10m_u_component_of_wind", "geopotential_at_surface"
READABLE = {
    "O32_global.grib1": {"t2m": "2m_temperature"},
    "constants_5.625deg.nc": {"orography": SURFACE, "lsm": "land_sea_mask", "slt": "slt"},
    "era5-levels-members.grib": {"z": "geopotential", "t": "temperature"},
    "era5_msl_2025120100_0.25x0.25.nc": {"msl": PRESSURE},
    "era5_tl31_19590102T00.nc": {n: n for n in (*PEAR_FIELDS.upper, "sea_ice_cover")},
    "pl_regular_ll.grib": {
        "z": "geopotential",
        "r": "relative_humidity",
        "v": "v_component_of_wind",
    },
    "rectilinear_grid_3D.nc": {"t": "temperature", "var3": "var3"},
    "reduced_gg.grib": {"u10": U10},
    "regular_gg_sfc.grib": {"u10": U10},
    "regular_ll_msl.grib": {"prmsl": PRESSURE},
    "scanning_mode_64.grib": {"skt": "skt"},
    "tas_day_MIROC6_ssp119_r1i1p1f1_gn_20150101.nc": {"tas": "2m_temperature"},
    "test4.nc": {"z": "geopotential", "t": "temperature"},
}
OPTIONS = {
    "era5-levels-members.grib": {"member": 3},
    "era5_msl_2025120100_0.25x0.25.nc": {"time": "2025-12-01"},
}
FACTORS = {"orography": G, "orog": G, "gh": G, "r": 0.01}
REFUSED = {
    "O32_global.grib2": "model levels",
    "era5-levels-members.grib": "--member",
    "era5_msl_2025120100_0.25x0.25.nc": "--time",
    "eta.grb": "regional",
    "healpix_unlabelled.nc": "--order",
    "spherical_pressure_level.grib1": "spectral coefficients",
    "ta_day_KACE-1-0-G_historical_r1i1p1f1_gr_20000101-20141230.nc": "regional",
}


def opened(path, **keys):
    if path.suffix == ".nc":
        return xr.load_dataset(path)
    return cfgrib.open_dataset(
        path, indexpath="", filter_by_keys=keys, decode_timedelta=True
    ).load()


def interpolated(field):
    """Along each row of latitude, then across the rows."""
    north, east = (next(field[n] for n in field.coords if n[:3] == axis) for axis in ("lat", "lon"))
    values, north, east = (a.values.ravel() for a in xr.broadcast(field, north, east))
    rows = np.unique(north)
    rows = np.unique([rows[np.searchsorted(rows, NORTH) - side] for side in (0, 1)])
    along = [np.interp(EAST, east[north == r], values[north == r], period=360) for r in rows]
    return [
        np.interp(y, rows, column) for y, column in zip(NORTH, np.transpose(along), strict=True)
    ]


def assert_matches(found, source, names):
    """Times and levels are picked by value, from the source's own coordinates."""
    for own, name in names.items():
        field = source[own] * FACTORS.get(own, 1)
        others = [d for d in field.dims if d[:3] not in ("lat", "lon", "val")]
        for index in list(np.ndindex(*(field.sizes[d] for d in others)))[::-3]:
            one, ours = field.isel(dict(zip(others, index, strict=True))), found[name]
            if "time" in one.coords and "time" in ours.dims:
                ours = ours.sel(time=one.coords.get("valid_time", one.time).values)
            for key in {"level", "lev", "isobaricInhPa"} & set(one.coords):
                ours = ours.sel(level=one[key].item() / (100 if key == "lev" else 1))
            # GRIB 1 rounds its coordinates to a thousandth of a degree.
            tolerance = 1e-6 * float(abs(one).max()) + 1e-4 * float(np.ptp(one.values))
            np.testing.assert_allclose(ours.squeeze(), interpolated(one), rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", READABLE)
def test_values_times_and_levels(real_data, tmp_path, name):
    path, options = real_data / "files" / name, OPTIONS.get(name, {})
    found = ingested(tmp_path, path, grid="H8", method="bilinear", **options)
    source = opened(path, number=options["member"]) if "member" in options else opened(path)
    assert_matches(found, source, READABLE[name])


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(real_data, tmp_path, name):
    with pytest.raises(InputError, match=f"(?s){name}.*{REFUSED[name]}"):
        ingested(tmp_path, real_data / "files" / name)


@pytest.mark.parametrize(
    ("name", "own", "ours", "nside", "options"),
    [
        ("healpix_H8.grib2", "t", "temperature", 8, {}),
        ("healpix_H32_nested.grib2", "lsm", "land_sea_mask", 32, {}),
        ("healpix_unlabelled.nc", "psi", "psi", 32, {"order": "ring"}),
    ],
)
def test_healpix_values_are_exact(real_data, tmp_path, name, own, ours, nside, options):
    path = real_data / "files" / name
    found, source = ingested(tmp_path, path, grid=f"H{nside}", **options)[ours], opened(path)[own]
    if options:
        cells = healpy.ring2nest(nside, np.arange(12 * nside**2))
    else:
        cells = healpy.ang2pix(nside, source.longitude.values, source.latitude.values, True, True)
    np.testing.assert_array_equal(found.values[..., cells].squeeze(), source.astype("f4"))


def test_gfs_gives_pears_69_fields(real_data, tmp_path):
    path = real_data / "files/gfs.grb"
    wanted = {"variables": (*PEAR_FIELDS.variables, "r", "orog"), "levels": PEAR_FIELDS.levels}
    found = ingested(tmp_path, path, grid="H8", method="bilinear", **wanted)
    aloft = {"gh": "geopotential", "v": "v_component_of_wind"}
    for own, name in aloft.items():
        source = opened(path, shortName=own, typeOfLevel="isobaricInhPa")
        assert_matches(found, source.sel(isobaricInhPa=list(PEAR_FIELDS.levels)), {own: name})
    assert_matches(found, opened(path, shortName="2t"), {"t2m": "2m_temperature"})
    # The stratosphere holds 2 to 6 parts of water vapour per million, and the ground 1% or so.
    humidity = found.specific_humidity.mean(("time", "cell"))
    assert 1e-6 < humidity.sel(level=50) < 4e-6
    assert 0.008 < humidity.sel(level=1000) < 0.012


def test_gfs_without_options_lists_what_it_skips_in_a_few_lines(real_data, tmp_path, caplog):
    found = ingested(tmp_path, real_data / "files/gfs.grb")
    assert set(PEAR_FIELDS.variables) <= set(found)
    assert set(PEAR_FIELDS.levels) <= set(found.level.values)
    assert "soilw" in caplog.text
    assert len(caplog.records) <= 5


def test_every_file_is_covered(real_data):
    others = {"gfs.grb", "healpix_H8.grib2", "healpix_H32_nested.grib2"}
    assert {path.name for path in (real_data / "files").iterdir()} <= {*READABLE, *REFUSED, *others}


def test_the_winter_sample(real_data, tmp_path):
    found = ingested(tmp_path, real_data / "era5-winter", grid="H8", method="bilinear")
    assert found.sizes["time"] == 304
    source = xr.open_zarr(real_data / "era5-winter/msl.zarr", chunks=None)[["msl"]]
    assert_matches(
        found,
        source.isel(valid_time=slice(0, None, 33)).rename(valid_time="time").load(),
        {"msl": PRESSURE},
    )


@pytest.mark.slow
def test_an_imported_checkpoint_forecasts_from_gfs(real_data, tmp_path):
    from pear_jax.models.torch_weights import from_torch_state_dict
    from tests.models.building import call
    from tests.models.test_pear_golden import seeded_case

    gfs, weights = real_data / "files/gfs.grb", seeded_case(32)[1]
    start = ingested(tmp_path, gfs, grid="H32", preset="era5-lite", period="2011")
    halves = {"surface": PEAR_FIELDS.surface, "upper": PEAR_FIELDS.upper}
    states = {half: np.stack([start[name][0] for name in names]) for half, names in halves.items()}
    means = {f"mean_{half}": x.mean(-1, keepdims=True) for half, x in states.items()}
    scales = {f"std_{half}": x.std(-1, keepdims=True) for half, x in states.items()}
    np.savez(tmp_path / "model.npz", **weights)
    np.save(tmp_path / "statistics.npy", means | scales)

    files = [str(tmp_path / name) for name in ("model.npz", "statistics.npy", "run", "out.nc")]
    assert (
        main(["import", files[0], "--statistics", files[1], "--out", files[2], "--nside", "32"])
        == 0
    )
    assert main(["forecast", files[2], "--init", str(gfs), "--lead", "1d", "--out", files[3]]) == 0
    inputs = [(x - means[f"mean_{half}"]) / scales[f"std_{half}"] for half, x in states.items()]
    outputs = call(from_torch_state_dict(weights, 32), *(x[None] for x in inputs))
    forecast = xr.load_dataset(files[3], decode_timedelta=True)
    assert forecast.time.values == np.datetime64("2011-10-11")
    for (half, names), output in zip(halves.items(), outputs, strict=True):
        found = np.stack([forecast[name][0, 0] for name in names]) - means[f"mean_{half}"]
        np.testing.assert_allclose(found / scales[f"std_{half}"], output[0], atol=1e-3)
