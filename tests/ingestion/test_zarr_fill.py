"""A chunk that was never written is missing. A written value, or a coordinate, is not."""

from contextlib import ExitStack

import numpy as np
import pytest
import xarray as xr
import zarr

from pear_jax.errors import InputError
from pear_jax.ingestion.readers.sources import open_sources
from tests.ingestion.files import TIMES, clean, fetched_twice, ingested

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

WIND = np.resize(np.arange(-100, 101), (3, 19, 36))
"""It passes through 0, and through the number that stands in for an unwritten integer."""


def write(path, version, values, where=np.s_[:], attrs=None, **options):
    """With Zarr itself, whose fill value is 0 unless another is given."""
    group = zarr.create_group(path, zarr_format=version)

    def create(name, dims, like, attrs, **options):
        names = {"dimension_names": dims} if version == 3 else {}
        attrs = attrs | ({} if names else {"_ARRAY_DIMENSIONS": dims})
        options = {"fill_value": 0} | names | options
        return group.create_array(
            name, shape=like.shape, dtype=like.dtype, attributes=attrs, **options
        )

    for name, axis in (("lat", np.linspace(-90, 90, 19)), ("lon", np.arange(0, 360, 10.0))):
        create(name, [name], axis, {})[:] = axis
    hours = np.arange(0, 18, 6)
    create("time", ["time"], hours, {"units": "hours since 2020-01-31 12:00"}, chunks=(1,))[:] = (
        hours
    )
    options = {"chunks": (1, 10, 36)} | options
    field = create("u10", ["time", "lat", "lon"], values, attrs or {}, **options)
    field[where] = values[where]
    zarr.consolidate_metadata(path)
    return path


def read(source):
    with ExitStack() as stack:
        (series,) = open_sources([source], None, stack).series
        np.testing.assert_array_equal(series.times.astype("M8[s]"), TIMES[:3])
        return np.reshape([series.read(time, 0) for time in range(3)], WIND.shape)


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize(
    ("version", "dtype", "options"),
    [
        (2, "f4", {}),
        (2, "f4", {"fill_value": None}),
        (2, "f4", {"fill_value": 1}),
        (2, "i1", {}),
        (3, "f4", {}),
        (3, "f4", {"shards": (3, 20, 36)}),
        (3, "i1", {"shards": (3, 20, 36)}),
    ],
)
def test_only_what_was_never_written_is_missing(tmp_path, server, remote, version, dtype, options):
    path = write(tmp_path / "in", version, WIND.astype(dtype), np.s_[:2, :10], **options)
    right = np.full(WIND.shape, np.nan)
    right[:2, :10] = WIND[:2, :10]
    np.testing.assert_array_equal(read(f"{server.url}/in" if remote else path), right)
    if not options.get("shards"):
        assert not [path for path in fetched_twice(server) if (tmp_path / path[1:]).exists()]


@pytest.mark.parametrize(
    ("version", "fill", "attrs", "mark"),
    [
        (2, 0, {"scale_factor": 0.5}, None),
        (2, -100, {"scale_factor": 0.5}, -100),
        (2, 0, {"scale_factor": 0.5, "_FillValue": 7}, 7),
        (3, 0, {"scale_factor": 0.5, "_FillValue": 7}, 7),
    ],
)
def test_a_mark_that_was_chosen_still_marks(tmp_path, version, fill, attrs, mark):
    path = write(tmp_path / "in", version, WIND.astype("i2"), np.s_[:2], attrs, fill_value=fill)
    right = np.where(np.equal(WIND, mark), np.nan, WIND / 2)
    right[2] = np.nan
    np.testing.assert_array_equal(read(path), right)


def test_unsigned_integers_stay_unsigned(tmp_path):
    path = write(tmp_path / "in", 3, WIND.astype("i1"), attrs={"_Unsigned": "true"})
    np.testing.assert_array_equal(read(path), WIND % 256)


def test_a_last_chunk_that_may_have_been_zeros_is_no_padding(tmp_path):
    path = write(tmp_path / "in", 3, WIND.astype("f4") / 2, np.s_[:2])
    with pytest.raises(InputError, match=r"100% of 10m_u.* on 2020-02-01T00:00 is missing"):
        ingested(tmp_path, path)


@pytest.mark.parametrize("version", [2, 3])
def test_chunks_of_zeros_that_xarray_left_out_get_the_advice_that_restores_them(tmp_path, version):
    data = clean()[["msl"]]
    data["lsm"] = (data.latitude > 0).astype("i1") * xr.ones_like(data.longitude, "i1")
    data.to_zarr(tmp_path / "in", zarr_format=version, encoding={"lsm": {"chunks": (5, 36)}})
    with pytest.raises(InputError, match=r"chunks of zeros.*pass --fill 0"):
        ingested(tmp_path, tmp_path / "in")
    found = ingested(tmp_path, tmp_path / "in", grid="10", method="bilinear", fill=0)
    np.testing.assert_allclose(found.land_sea_mask[::-1], data.lsm, atol=1e-6)
