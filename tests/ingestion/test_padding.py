"""Time axes that were laid out beyond the data, as ARCO-ERA5's is."""

import netCDF4
import numpy as np
import pytest
import zarr

from benchmarks.sources import times_from
from pear_jax.errors import InputError
from pear_jax.ingestion.filled_times import _filled_span
from pear_jax.ingestion.inspection import inspect
from tests.ingestion.files import (
    PRESSURE,
    TIMES,
    assert_same,
    clean,
    fetched_twice,
    ingested,
    newest_state,
    written,
)

AXIS = times_from("2020-01-30", 16)
STATED = {"valid_time_start": "2020-01-31", "valid_time_stop": "2020-01-31"}


def padded(filled=TIMES):
    data = clean(times=filled)[["msl"]]
    return data.assign(lsm=(0 * data.msl + 0.25).drop_attrs()).reindex(time=AXIS)


@pytest.mark.parametrize("attrs", [{}, STATED], ids=["unstated", "stated wrongly"])
def test_only_filled_times_count(tmp_path, expected, attrs):
    (path,) = written(tmp_path, padded().assign_attrs(attrs))
    found = ingested(tmp_path, path, fill=0)
    assert_same(found[[PRESSURE]], expected[[PRESSURE]], 0)
    np.testing.assert_allclose(found.land_sea_mask, 0.25, rtol=1e-6)
    assert newest_state(path)[0] == TIMES[-1]
    report = inspect(path)
    assert str(report).count("4, 2020-01-31T12:00/2020-02-01T06:00") == 2
    assert {problem[:8] for problem in report.problems} == {"skipped "}


def test_static_fields_come_from_the_first_chosen_time(tmp_path):
    data = padded()
    data.lsm[8:] = 0.5
    found = ingested(tmp_path, data, period="2020-02")
    np.testing.assert_allclose(found.land_sea_mask, 0.5, rtol=1e-6)


def test_a_static_field_that_is_empty_at_first_is_not_stored_as_zeros(tmp_path):
    data = padded()
    data.lsm[:8] = np.nan
    np.testing.assert_allclose(ingested(tmp_path, data, fill=0).land_sea_mask, 0.25, rtol=1e-6)


def test_a_static_field_along_the_whole_axis_does_not_hide_the_padding(tmp_path):
    data = padded()
    data.lsm[:] = 0.25
    assert {problem[:15] for problem in inspect(written(tmp_path, data)).problems} == {
        "skipped 6 times"
    }


@pytest.mark.parametrize("period", ["2020-02-02", "2020-02-02T06"])
def test_a_period_within_the_padding_is_not_stored_as_zeros(tmp_path, period):
    with pytest.raises(InputError, match=r"holds no values in 2020-02-02T.*\nChange --period"):
        ingested(tmp_path, padded(), period=period, fill=0)


def test_packed_records_that_were_never_written_are_no_values(tmp_path):
    """Without a `_FillValue`, NetCDF's default decodes to a plausible pressure."""
    data = clean()
    (path,) = written(tmp_path, data.drop_vars(list(data)))
    counts = np.rint((data.msl.values - 1e5) * 10).astype("i2")
    counts[0, 9, 9] = netCDF4.default_fillvals["i2"]
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("msl", "i2", data.msl.dims)[:3] = counts[:3]
        file["msl"].setncatts({"scale_factor": 0.1, "add_offset": 1e5})
    found = ingested(tmp_path, path, grid="10", method="bilinear")[PRESSURE]
    np.testing.assert_allclose(found[:, ::-1], 1e5 + counts[:3] / 10, rtol=1e-6)
    assert newest_state(path)[0] == TIMES[2]
    with netCDF4.Dataset(path, "a") as file:
        file["msl"].set_auto_maskandscale(False)
        file["msl"][1] = counts[0, 9, 9]
    with pytest.raises(InputError, match=r"100% of .* on 2020-01-31T18:00 is missing"):
        ingested(tmp_path, path)


def test_an_empty_time_inside_the_data_is_still_missing(tmp_path):
    with pytest.raises(InputError, match=r"100% of .* on 2020-02-01T00:00 is missing"):
        ingested(tmp_path, padded(TIMES[[0, 1, 3]]))


def test_records_that_were_never_written_are_left_out(tmp_path, expected):
    (path,) = written(tmp_path, clean()[["msl"]], unlimited_dims=["time"])
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("counter", "i4", "time")[:6] = np.arange(6)
    assert_same(ingested(tmp_path, path), expected[[PRESSURE]], 0)
    with netCDF4.Dataset(path, "a") as file:
        file["msl"][4] = file["msl"][3]
    with pytest.raises(InputError, match="has values at a slot without a time"):
        ingested(tmp_path, path)


@pytest.mark.parametrize("stated", [True, False])
def test_a_million_served_slots_cost_few_requests(tmp_path, server, stated):
    """Stated, the ends cost nothing. Otherwise they are found by bisection."""
    data, first = clean(times=times_from("1968-06-13", 48, hours=1))[["msl"]], 600_000
    group = zarr.create_group(tmp_path / "in", zarr_format=2)
    if stated:
        stops = {"valid_time_stop": "1968-06-13", "valid_time_stop_era5t": "1968-06-14"}
        group.attrs.update({"valid_time_start": "1968-06-13"} | stops)
    for name, values in {"time": np.arange(10**6), **data.drop_vars("time").coords}.items():
        group.create_array(name, data=np.array(values), attributes={"_ARRAY_DIMENSIONS": [name]})
    group["time"].attrs["units"] = "hours since 1900-01-01"
    field = group.create_array(
        "msl", shape=(10**6, 19, 36), chunks=(1, 19, 36), dtype="f4", fill_value=np.nan,
        attributes={"_ARRAY_DIMENSIONS": data.msl.dims},
    )  # fmt: skip
    field[first : first + 48] = 1e5
    zarr.consolidate_metadata(tmp_path / "in")
    period = None if stated else "1968-06-01/1968-06-20"
    found = ingested(tmp_path, f"{server.url}/in", every="6h", period=period)
    np.testing.assert_array_equal(found.time, data.time[::6])
    fetched = sum(count for path, count in server.asked.items() if "/msl/" in path)
    assert (fetched, fetched_twice(server)) == (8, []) if stated else fetched < 200


@pytest.mark.parametrize("seed", range(20))
def test_the_ends_are_found_in_few_looks_despite_a_hole(seed):
    random, filled = np.random.default_rng(seed), np.zeros(10**6, bool)
    first, last = random.integers(0, 400_000), random.integers(600_000, 10**6)
    filled[first : last + 1] = True
    hole = 500_000 if seed % 2 else random.integers(first + 10_000, last - 20_000)
    filled[hole - 1 : hole + random.integers(5_000)] = False
    looks = []
    assert _filled_span(10**6, lambda at, _: looks.append(at) or filled[at], False) == (first, last)
    assert len(looks) < 200
