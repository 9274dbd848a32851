"""Fields in the groups of NetCDF, HDF5 and Zarr."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from pear_jax.errors import InputError
from pear_jax.ingestion.ingest import ingest
from pear_jax.ingestion.readers.groups import with_coordinates
from tests.ingestion.files import PRESSURE, assert_same, clean, ingested, newest_state

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def nested():
    """Only the root has the grid and the times, and only `/upper` the levels."""
    data = clean()
    groups = {"/": data[["msl"]], "/upper": data[["z"]], "/upper/moist": data[["t", "q"]]}
    return xr.DataTree.from_dict(groups)


def test_netcdf_groups_inherit_their_coordinates(tmp_path, expected):
    nested().to_netcdf(tmp_path / "in.nc")
    assert_same(ingested(tmp_path, tmp_path / "in.nc"), expected, 0)


@pytest.mark.parametrize(("version", "remote"), [(2, False), (2, True), (3, True)])
def test_zarr_groups_inherit_their_coordinates(tmp_path, server, expected, version, remote):
    nested().to_zarr(tmp_path / "in", zarr_format=version, consolidated=remote)
    assert_same(ingested(tmp_path, f"{server.url if remote else tmp_path}/in"), expected, 0)


def test_coordinates_may_lie_in_a_group_of_their_own(tmp_path, expected):
    data = clean()
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        for dim, size in zip("tyx", data.msl.shape, strict=True):
            file.createDimension(dim, size)
        file.createVariable("/where/lat", "f8", "y")[:] = data.latitude
        file.createVariable("/where/lon", "f8", "x")[:] = data.longitude
        file.createVariable("/when/clock", "i4", "t")[:] = [0, 6, 12, 18]
        file["/when/clock"].units = "hours since 2020-01-31 12:00"
        file.createVariable("/fields/msl", "f4", tuple("tyx"))[:] = data.msl
        file["/fields/msl"].coordinates = "../when/clock /where/lat"
    time, state = newest_state(tmp_path / "in.nc")
    assert time == data.time[-1]
    np.testing.assert_array_equal(state[0], expected[PRESSURE][-1])


def test_plain_hdf5_dimensions_are_matched_by_size():
    """The NetCDF library numbers them anew in each group."""
    axes = {"lat": ("phony_dim_0", [-45, 45]), "lon": ("phony_dim_1", [0, 120, 240])}
    field = {"msl": (("phony_dim_3", "phony_dim_2"), np.ones((3, 2)))}
    found = with_coordinates({"/": xr.Dataset(axes), "/fields": xr.Dataset(field)})["/fields"]
    assert (found.lat.dims, found.lon.dims) == (("phony_dim_2",), ("phony_dim_3",))


def test_groups_that_disagree_are_named_and_one_can_be_chosen(tmp_path, expected):
    data, path = clean()[["msl"]], tmp_path / "in.nc"
    xr.DataTree.from_dict({"analysis": data, "guess": data + 100}).to_netcdf(path)
    with pytest.raises(InputError, match=r"in\.nc/analysis as msl and in .*in\.nc/guess"):
        ingested(tmp_path, path)
    assert_same(ingested(tmp_path, path / "analysis"), expected[[PRESSURE]], 0)
    assert ingest(path / "analysis", tmp_path / "out.zarr", append=True).times.size == 4
    with pytest.raises(InputError, match=r"lost does not exist.\n.*in\.nc/analysis"):
        ingested(tmp_path, path / "lost")


@pytest.mark.parametrize("version", [2, 3])
def test_what_was_added_after_consolidating_is_read(tmp_path, expected, version):
    data, path = clean(), tmp_path / "in"
    data[["msl"]].isel(time=[0, 1]).to_zarr(path, zarr_format=version, consolidated=True)
    record = path / {2: ".zmetadata", 3: "zarr.json"}[version]
    stale = record.read_bytes()
    data[["msl"]].isel(time=[2, 3]).to_zarr(path, append_dim="time")
    data[["z", "t", "q"]].to_zarr(path, group="upper", mode="a", zarr_format=version)
    record.write_bytes(stale)
    assert_same(ingested(tmp_path, path), expected, 0)


def test_consolidated_metadata_serves_where_it_is_all_there_is(tmp_path, expected):
    clean().to_zarr(tmp_path / "in", zarr_format=2, consolidated=True)
    for record in tmp_path.glob("in/*/.z*"):
        record.unlink()
    assert_same(ingested(tmp_path, tmp_path / "in"), expected, 0)
