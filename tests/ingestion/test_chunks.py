"""However a served source is chunked, each chunk is fetched once and the values stay the same."""

from contextlib import ExitStack

import numpy as np
import pytest
import xarray as xr

from benchmarks.sources import times_from
from pear_jax.ingestion import assembly
from pear_jax.ingestion.ingest import ingest
from pear_jax.ingestion.inspection import inspect
from pear_jax.ingestion.readers import blocks
from pear_jax.ingestion.readers.sources import open_sources
from tests.ingestion.files import clean, written

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def humid():
    """Specific humidity has to be derived, and `extra` is outside the variable table."""
    data = clean(times=times_from("2020-01-31T18", 11))
    relative = (data.q * 100).assign_attrs(units="1")
    return data[["msl", "t"]].assign(r=relative, extra=data.z.drop_attrs())


def write_chunked(path, data, chunks, zarr_format=2):
    encoding = {
        name: {"chunks": (time, *[level] * ("level" in data[name].dims), rows, 36)}
        for name, (time, level, rows) in chunks.items()
    }
    data.to_zarr(path, zarr_format=zarr_format, consolidated=True, encoding=encoding)


def assert_fetched_once(server):
    chunks = {path: count for path, count in server.asked.items() if path[-1].isdigit()}
    assert any("/t/" in path for path in chunks)
    assert {path: count for path, count in chunks.items() if count > 1} == {}


def values(store):
    return store.read(range(store.times.size))


@pytest.mark.parametrize("seed", range(4))
def test_any_chunking_is_fetched_once_for_two_grids(server, tmp_path, seed):
    random, data = np.random.default_rng(seed), humid()
    chunks = {
        name: [int(random.choice(sizes)) for sizes in ([1, 3, 5], [1, 2], [10, 19])]
        for name in data
    }
    write_chunked(tmp_path / "in.zarr", data, chunks, zarr_format=2 + seed // 2)
    options, grids = {"daily_mean": bool(seed % 2)}, ["H2", "30"]
    outs = [tmp_path / "healpix.zarr", tmp_path / "latlon.zarr"]
    stores = ingest(f"{server.url}/in.zarr", outs, grids, **options)
    assert_fetched_once(server)
    for store, grid in zip(stores, grids, strict=True):
        alone = ingest(written(tmp_path, data), tmp_path / grid, grid, **options)
        assert {"specific_humidity", "extra"} < set(store.fields.variables)
        np.testing.assert_array_equal(values(store), values(alone))


def test_chunks_too_large_for_memory_wait_on_disk(server, tmp_path, monkeypatch):
    data = humid()
    write_chunked(tmp_path / "in.zarr", data, dict.fromkeys(data, (6, 2, 5)))
    alone = ingest(written(tmp_path, data), tmp_path / "alone", "H2")
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 10_000)
    monkeypatch.setattr(assembly, "_WAITING_BYTES", 0)
    store = ingest(f"{server.url}/in.zarr", tmp_path / "out", "H2")
    assert_fetched_once(server)
    np.testing.assert_array_equal(values(store), values(alone))


@pytest.mark.parametrize("remote", [False, True])
def test_a_chunk_of_arco_era5_is_one_block(server, tmp_path, remote):
    """37 levels at 0.25 degrees are 154 MB. No value is written or read here."""
    axes = {
        "time": times_from("2020-01-01", 2),
        "level": np.linspace(100, 1000, 37),
        "latitude": np.linspace(90, -90, 721),
        "longitude": np.arange(1440) / 4,
    }
    shape = tuple(map(len, axes.values()))
    dask = pytest.importorskip("dask.array", reason="needs the dask extra")
    empty = dask.zeros(shape, dtype="f4", chunks=(1, *shape[1:]))
    xr.Dataset({"t": (tuple(axes), empty)}, axes).to_zarr(tmp_path / "in", compute=False)
    with ExitStack() as stack:
        source = f"{server.url}/in" if remote else tmp_path / "in"
        assert open_sources([source], None, stack).series[0].levels_together == 37


def test_info_fetches_each_chunk_once(server, tmp_path):
    data = humid()
    write_chunked(tmp_path / "in.zarr", data, dict.fromkeys(data, (3, 2, 19)))
    assert inspect(f"{server.url}/in.zarr").problems == []
    assert_fetched_once(server)
