"""Anemoi's training datasets, written as anemoi-datasets 0.5 lays them out."""

import numpy as np
import pytest
import zarr

from pear_jax.errors import InputError
from pear_jax.ingestion.inspection import inspect
from tests.ingestion.files import (
    PRESSURE,
    TIMES,
    assert_same,
    clean,
    fetched_twice,
    ingested,
    newest_state,
)


def write(path, described=True, steps=None, members=1, **attrs):
    """Variables in alphabetical order, with orography as `z` beside `z_500`."""
    data = clean()
    fields = {f"{n}_{at}": data[n].sel(level=at) for n in "qtz" for at in (500, 850)}
    fields |= {"msl": data.msl, "z": 0 * data.msl + 3000, "slor": 0 * data.msl + 0.5}
    names = sorted(fields)
    values = np.stack([fields[name].values.reshape(4, 1, -1) for name in names], axis=1)
    values = np.concatenate([values + member for member in range(members)], axis=2)
    north, east = np.meshgrid(data.latitude, data.longitude, indexing="ij")
    arrays = {"latitudes": north.ravel(), "longitudes": east.ravel(), "mean": np.ones(len(names))}
    if steps is None:
        arrays["dates"] = TIMES.astype("M8[s]")
    else:
        arrays |= {"base_dates": TIMES[::2].astype("M8[s]"), "steps": np.array(steps, "m8[h]")}
        values = values.reshape(2, 2, *values.shape[1:]).transpose(0, 2, 3, 1, 4)
    if described:
        kinds = {name: {"mars": {"levtype": "pl" if "_" in name else "sfc"}} for name in names}
        attrs = {"variables": names, "variables_metadata": kinds} | attrs
    else:
        attrs = {"name_to_index": {name: at for at, name in enumerate(names)}} | attrs
    group = zarr.create_group(path, zarr_format=2, attributes={"constant_fields": ["slor"]} | attrs)
    for name, array in arrays.items():
        group.create_array(name, data=array)
    chunks = 1, len(names), *[1] * (values.ndim - 3), 400
    group.create_array("data", data=values, chunks=chunks, fill_value=np.nan)
    return path


@pytest.mark.parametrize("options", [{"described": False}, {"steps": [0, 6]}])
def test_variables_levels_and_constants_are_told_apart(tmp_path, expected, options):
    found = ingested(tmp_path, write(tmp_path / "in.zarr", **options))
    assert_same(found[list(expected)], expected)
    for name, value in (("geopotential_at_surface", 3000), ("slor", 0.5)):
        assert found[name].dims == ("cell",)
        np.testing.assert_allclose(found[name], value, rtol=1e-6)


def test_a_served_chunk_is_fetched_once_for_all_its_variables(tmp_path, server, expected):
    write(tmp_path / "in.zarr")
    assert_same(ingested(tmp_path, f"{server.url}/in.zarr")[list(expected)], expected)
    assert fetched_twice(server) == []
    server.asked.clear()
    assert inspect(f"{server.url}/in.zarr").problems == []
    assert fetched_twice(server) == []


def test_missing_dates_are_left_out_and_a_member_is_chosen(tmp_path, expected):
    path = write(tmp_path / "in.zarr", members=2, missing_dates=["2020-02-01T06:00:00"])
    time, state = newest_state(path, member=1)
    assert time == TIMES[2]
    np.testing.assert_allclose(state[0], expected[PRESSURE][2] + 1, atol=0.05, rtol=0)


@pytest.mark.parametrize("stated", [False, True])
def test_model_levels_are_not_taken_for_pressure(tmp_path, stated):
    names = [
        f"t_{level}" for level in ((1, 2, 3, 5, 7, 10, 20, 30, 50) if stated else range(129, 138))
    ]
    kinds = {name: {"mars": {"levtype": "ml"}} for name in names if stated}
    with pytest.raises(InputError, match="t is on model levels"):
        ingested(tmp_path, write(tmp_path / "in.zarr", variables=names, variables_metadata=kinds))
