"""Which quantity a name stands for: providers' names, misleading names, and `--rename`."""

import numpy as np
import pytest
import xarray as xr

from pear_jax.cli.main import main
from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.ingestion.ingest import ingest
from pear_jax.ingestion.initial import dataset_states
from pear_jax.ingestion.inspection import inspect
from pear_jax.ingestion.readers.in_memory import open_dataset
from tests.ingestion.files import (
    NSIDE,
    PRESSURE,
    TIMES,
    assert_same,
    clean,
    grib_file,
    ingested,
    message,
    warmth,
    written,
)

DATA = clean()
Z, T, Q, RH = "geopotential", "temperature", "specific_humidity", "relative_humidity"
U, V, T2, U10 = (
    "u_component_of_wind",
    "v_component_of_wind",
    "2m_temperature",
    "10m_u_component_of_wind",
)
GROUND, ALOFT = "geopotential_at_surface", (500, 850)


def understood(name, units, aloft, attrs):
    """The names and levels of the series in a dataset with that one variable."""
    field = (DATA.t if aloft else DATA.msl).drop_attrs(deep=False)
    dataset = field.assign_attrs(attrs, units=units).to_dataset(name=name)
    return [(one.name, one.levels) for one in open_dataset(dataset, None, {}).series]


@pytest.mark.parametrize(
    ("name", "units", "attrs", "meant", "levels"),
    [
        ("H", "m", {"standard_name": "edge_heights"}, Z, ALOFT),
        ("QV", "kg kg-1", {}, Q, ALOFT),
        ("PHIS", "m+2 s-2", {"long_name": "surface geopotential height"}, GROUND, ()),
        ("H500", "m", {"long_name": "height_at_500_hPa"}, Z, (500,)),
        ("U200", "m/s", {"long_name": "Zonal wind at 200 mbar pressure surface"}, U, (200,)),
        ("TREFHT", "K", {"long_name": "Reference height temperature"}, T2, ()),
        ("T_2M", "K", {}, T2, ()),
        ("PRMSL_meansealevel", "Pa", {}, PRESSURE, ()),
        ("TMP_2maboveground", "K", {"level": "2 m above ground"}, T2, ()),
        ("UGRD_10maboveground", "m/s", {}, U10, ()),
        ("DPT_2maboveground", "K", {}, "2m_dewpoint_temperature", ()),
        ("PRES_surface", "Pa", {}, "surface_pressure", ()),
        ("HGT_surface", "m", {}, GROUND, ()),
        ("HGT_0D4mb", "gpm", {}, Z, (0.4,)),
        ("var130", "K", {"table": 128}, T, ALOFT),
        ("var129", "m2 s-2", {"table": 128}, GROUND, ()),
        ("var11", "K", {"table": 2}, T, ALOFT),
        ("VGRD_P0_L100_GLL0", "m s-1", {}, V, ALOFT),
        ("HGT_P0_L100_GLL0", "gpm", {"level": 50000.0}, Z, (500,)),
        ("TMP_GDS0_HTGL", "K", {"level": 2}, T2, ()),
        ("SPFH_GDS4_ISBL_S123", "kg/kg", {}, Q, ALOFT),
        ("2T_GDS4_SFC", "K", {}, T2, ()),
        ("VAR_10U", "m s**-1", {}, U10, ()),
        ("tmp2m-hgt-an-gauss", "K", {}, T2, ()),
        ("hgt-pres-an-ll125", "gpm", {}, Z, ALOFT),
        ("u-component_of_wind_isobaric", "m/s", {}, U, ALOFT),
        ("Pressure_reduced_to_MSL_msl", "Pa", {}, PRESSURE, ()),
        ("mine", "K", {"GRIB_shortName": "2t"}, T2, ()),
        ("mine", "%", {"GRIB_paramId": 157}, RH, ALOFT),
        ("mine", "Pa", {"long_name": "Mean sea level pressure"}, PRESSURE, ()),
        ("uas", "m s-1", {"long_name": "Eastward Near-Surface Wind Speed"}, U10, ()),
        ("u10", "m s-1", {"long_name": "10 min mean wind in x direction"}, U10, ()),
        ("t2m", "K", {"long_name": "Air temperature over land and ocean"}, T2, ()),
        ("omega", "Pa/s", {"long_name": "Pressure tendency"}, "vertical_velocity", ALOFT),
        ("tas", "K", {"long_name": "Air temperature at 1.5 m"}, T2, ()),
        ("r", "kg kg-1", {"standard_name": "specific_humidity"}, Q, ALOFT),
    ],
)
def test_a_providers_name_means_the_table_variable(name, units, attrs, meant, levels):
    assert understood(name, units, levels == ALOFT, attrs) == [(meant, levels)]


@pytest.mark.parametrize(
    ("name", "units", "aloft", "attrs"),
    [
        ("U10", "m/s", False, {"long_name": "10m wind speed"}),
        ("u10", "m/s", False, {"standard_name": "wind_speed"}),
        ("u10", "m/s", False, {"standard_name": "northward_wind"}),
        ("u10", "m/s", False, {"long_name": "100 metre U wind component"}),
        ("ps", "Pa", False, {"long_name": "Surface pressure tendency"}),
        ("u100", "m/s", False, {}),
        ("T", "K", True, {"long_name": "perturbation potential temperature"}),
        ("t2m", "K", False, {"long_name": "2 metre temperature anomaly"}),
        ("z", "m", True, {"long_name": "Geometric height"}),
        ("vo", "s-1", True, {"standard_name": "atmosphere_absolute_vorticity"}),
        ("q", "kg/kg", True, {"standard_name": "humidity_mixing_ratio"}),
        ("sp", "m/s", False, {"long_name": "Wind speed"}),
        ("d", "m", False, {"long_name": "Displacement height"}),
        ("H", "W m-2", False, {}),
        ("H", "m", False, {}),
        ("var130", "K", True, {"table": 210}),
        ("TMP_surface", "K", False, {"short_name": "TMP_surface"}),
        ("HGT_tropopause", "gpm", False, {"long_name": "Geopotential Height"}),
        ("UGRD_100maboveground", "m/s", False, {}),
        ("TMP_P0_L108_GLL0", "K", True, {"long_name": "Temperature"}),
        ("t2m_anomaly", "K", False, {"GRIB_shortName": "2t"}),
        ("wind_speed", "m/s", False, {"GRIB_shortName": "10u"}),
    ],
)
def test_another_quantity_passes_through_under_its_own_name(name, units, aloft, attrs):
    assert understood(name, units, aloft, attrs) == [(name, ALOFT if aloft else ())]


def test_a_wind_speed_is_stored_as_it_is_and_starts_no_forecast_of_the_eastward_wind(tmp_path):
    data = (DATA.msl * 0 + 7).assign_attrs(units="m/s", standard_name="wind_speed")
    found = ingested(tmp_path, data.to_dataset(name="U10"))
    np.testing.assert_allclose(found.U10, 7, rtol=1e-6)
    with pytest.raises(InputError, match=f"has no {U10}") as refusal:
        dataset_states(found, HealpixGrid(NSIDE), Fields((U10,)), "auto")
    assert "--variables" not in str(refusal.value)


def test_wgrib2s_variables_for_each_level_make_the_clean_store(tmp_path, expected):
    data = xr.Dataset({"PRMSL_meansealevel": DATA.msl})
    for level in ALOFT:
        part = DATA.sel(level=level, drop=True)
        data[f"HGT_{level}mb"] = (part.z / 9.80665).assign_attrs(units="gpm")
        data[f"TMP_{level}mb"], data[f"SPFH_{level}mb"] = part.t, part.q
    assert_same(ingested(tmp_path, data), expected)


def test_ncls_heights_and_times_are_read(tmp_path):
    heights = xr.DataArray([100.0, 10.0], dims="lv_HTGL7", attrs={"units": "m"})
    wind = (DATA.msl[0].drop_vars("time") * 0 + heights / 10).assign_coords(lv_HTGL7=heights)
    wind.attrs = {"units": "m s-1", "initial_time": "05/02/2017 (06:00)"}
    wind.attrs |= {"forecast_time": 12, "forecast_time_units": "hours"}
    found = ingested(tmp_path, wind.to_dataset(name="UGRD_P0_L103_GLL0"))
    np.testing.assert_allclose(found[U10], 1, rtol=1e-6)
    np.testing.assert_allclose(found.UGRD_P0_L103_GLL0_100m, 10, rtol=1e-6)
    assert found.time.values == np.datetime64("2017-05-02T18")


def test_a_model_of_a_name_that_was_passed_through_still_starts_from_it():
    data, grid = xr.Dataset({"PRMSL_meansealevel": DATA.msl}), HealpixGrid(NSIDE)
    states = dataset_states(data, grid, Fields(("PRMSL_meansealevel",)), "auto")
    assert states.read(np.array([0])).mean() == pytest.approx(1e5, rel=1e-4)


def test_rename_says_what_a_variable_is(tmp_path, expected, capsys):
    data = DATA[["msl", "q"]].rename(msl="PSEA").assign(A=DATA.t, t=DATA.t * 0 + 1)
    for level in ALOFT:
        data[f"G{level}"] = DATA.z.sel(level=level, drop=True)
    rename = {"PSEA": "msl", "A": "t", "t": "ones", "G500": "z@500", "G850": "z850"}
    found = ingested(tmp_path, data, rename=rename)
    assert_same(found.drop_vars("ones"), expected)
    assert main(["info", str(tmp_path / "part0.nc"), "--rename", "PSEA=msl"]) == 0
    assert f"{PRESSURE} (as PSEA)" in capsys.readouterr().out


def test_rename_names_a_grib_parameter_that_eccodes_lacks(tmp_path):
    path = grib_file(tmp_path, message(warmth, level=850, parameterNumber=250))
    assert "unknown_0_0_250 has no name" in str(inspect(path))
    found = ingested(tmp_path, path, rename={"unknown_0_0_250": "t"})
    assert found.temperature.sel(level=850).mean() == pytest.approx(275, abs=0.1)


@pytest.mark.parametrize(
    ("rename", "cause"),
    [
        ({"MSL": "sp"}, "no MSL to rename .it has msl"),
        ({"t": "a/b"}, "no name"),
        ({"t": "time"}, "no name"),
    ],
)
def test_a_rename_that_cannot_be_meant_is_refused(tmp_path, rename, cause):
    with pytest.raises(InputError, match=cause):
        ingested(tmp_path, DATA, rename=rename)


def test_a_store_keeps_to_its_rename(tmp_path):
    data = xr.Dataset({"a": DATA.msl * 0 + 1, "b": DATA.msl * 0 + 2})
    early, late = written(tmp_path, data.sel(time=TIMES[:2]), data.sel(time=TIMES[2:]))
    out, swapped = tmp_path / "out.zarr", {"a": "b", "b": "a"}
    ingest(early, out, "H1", rename=swapped)
    with pytest.raises(InputError, match="--overwrite"):
        ingest(early, out, "H1")
    with pytest.raises(InputError, match="was made with --rename a=b, not a=a"):
        ingest(late, out, append=True, rename={"a": "a"})
    ingest(late, out, append=True)
    np.testing.assert_allclose(Store.open(out).read(range(4))[..., 0], [[2, 1]] * 4, rtol=1e-6)
