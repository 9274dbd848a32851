"""The preset, against a store with WeatherBench 2's layout on a loopback server that fails."""

import logging

import numpy as np
import pytest
import xarray as xr

from benchmarks.sources import served
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.variables import VARIABLES
from pear_jax.errors import InputError
from pear_jax.ingestion import request
from pear_jax.ingestion.ingest import ingest
from pear_jax.storage import clients
from tests.ingestion.files import assert_same, at_cells, clean, ingested, pattern, written

DAYS = np.array(["2006-12-31", "2007-01-01", "2007-01-02", "2018-06-01", "2019-12-31"], "M8[ns]")


def typical(name, level):
    if name == "specific_humidity":
        return 1e-2 * (level / 1000) ** 3
    return np.mean(VARIABLES[name].mean_range(level) or 10)


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    """Zarr 2, consolidated, six-hourly; a chunk is one time with all levels, which have no unit."""
    times = (DAYS[:, None] + np.array([0, 6], "m8[h]")).ravel()
    north, east = np.linspace(90, -90, 19, dtype="f4"), np.arange(0, 360, 10, dtype="f4")
    levels = sorted(PEAR_FIELDS.levels)
    data = xr.Dataset(coords={"time": times, "level": levels, "latitude": north, "longitude": east})
    wave = (
        1
        + (xr.DataArray(np.arange(10), dims="time") + pattern(data.latitude, data.longitude)) / 1e3
    )
    for name in PEAR_FIELDS.surface:
        data[name] = (wave * typical(name, None)).astype("f4")
    for name in (*PEAR_FIELDS.upper, "vorticity"):
        profile = xr.DataArray([typical(name, level) for level in levels], dims="level")
        data[name] = (wave * profile).transpose("time", "level", ...).astype("f4")
    folder = tmp_path_factory.mktemp("bucket")
    chunks = {name: {"chunks": (1, *array.shape[1:])} for name, array in data.items()}
    data.to_zarr(folder / "era5.zarr", zarr_format=2, consolidated=True, encoding=chunks)
    written(folder, clean())
    return folder


@pytest.fixture
def server(bucket, monkeypatch):
    with served(bucket) as server:
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(request, "WEATHERBENCH_ERA5", f"{server.url}/era5.zarr")
        monkeypatch.setattr(clients, "FIRST_PAUSE", 0)
        yield server


def assert_is_era5_lite(store):
    np.testing.assert_array_equal(store.times.astype("M8[s]"), DAYS[[1, 2, 4]])
    assert (store.fields, store.attrs["regrid_method"]) == (PEAR_FIELDS, "bilinear")
    sizes = np.array([typical(*channel) for channel in PEAR_FIELDS.channels])[:, None]
    wave = 1 + (np.array([2, 4, 8])[:, None, None] + at_cells()) / 1e3
    np.testing.assert_allclose(store.read(range(3)), sizes * wave, rtol=1e-5)


def test_the_preset_states_its_size_and_fetches_only_its_chunks_once(server, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "pear_jax"):
        assert_is_era5_lite(ingest([], tmp_path / "lite.zarr", "H4", preset="era5-lite"))
    assert f"The download is {3 * 69 * 19 * 36 * 4 / 1e3:.1f} kB" in caplog.text
    chunks = {path: count for path, count in server.asked.items() if path.endswith(".0.0")}
    assert (len(chunks), set(chunks.values())) == (3 * 9, {1})
    assert "authorization" not in server.headers


def test_passing_failures_are_retried(server, tmp_path):
    server.fault = lambda path, attempt: {1: 503, 2: "cut", 3: "hang up", 4: 429}.get(attempt)
    assert_is_era5_lite(ingest([], tmp_path / "lite.zarr", "H4", preset="era5-lite"))


@pytest.mark.parametrize(("fault", "cause"), [(500, "failed 7 times"), (404, "100% .* missing")])
def test_a_lasting_failure_leaves_no_store_and_the_same_call_goes_on(
    server, tmp_path, fault, cause
):
    server.fault = lambda path, attempt: fault if "/temperature/8." in path else None
    with pytest.raises(InputError, match=cause):
        ingest([], tmp_path / "lite.zarr", "H4", preset="era5-lite")
    assert not (tmp_path / "lite.zarr").exists()
    server.fault = lambda path, attempt: None
    assert_is_era5_lite(ingest([], tmp_path / "lite.zarr", "H4", preset="era5-lite"))
    assert server.asked["/era5.zarr/temperature/4.0.0.0"] == 1


def test_the_preset_selects_from_local_files_too(bucket, server, tmp_path):
    assert_is_era5_lite(ingest(bucket / "era5.zarr", tmp_path / "lite", "H4", preset="era5-lite"))
    assert not server.asked


def test_a_file_is_downloaded_from_a_bucket_that_refuses_unknown_names(server, tmp_path, expected):
    server.fault = lambda path, attempt: None if path == "/part0.nc" else 403
    assert_same(ingested(tmp_path, f"{server.url}/part0.nc"), expected)


@pytest.mark.parametrize(("path", "cause"), [("lost.nc", "nothing there"), ("", "an HTML page")])
def test_a_wrong_address_is_named(server, tmp_path, path, cause):
    with pytest.raises(InputError, match=f"{server.url}/{path}.*{cause}"):
        ingested(tmp_path, f"{server.url}/{path}")


def test_a_store_streams_from_a_server_that_refuses_unknown_names(bucket, server, tmp_path):
    server.fault = lambda path, attempt: None if (bucket / path[1:]).exists() else 403
    assert_is_era5_lite(ingest([], tmp_path / "lite.zarr", "H4", preset="era5-lite"))


@pytest.mark.parametrize("hides_absence", [False, True])
def test_a_refused_chunk_is_not_taken_for_an_absent_one(server, tmp_path, hides_absence):
    def fault(path, attempt):
        closed = server.asked["/era5.zarr/temperature/8.0.0.0"]
        if hides_absence:
            return 403 if closed or path.endswith("zarr.json") else None
        return 403 if "/temperature/8." in path else None

    server.fault = fault
    with pytest.raises(InputError, match="is refused"):
        ingest([], tmp_path / "lite.zarr", "H4", preset="era5-lite", fill=0)


def test_requests_overlap_on_reused_connections(server, tmp_path):
    server.latency = 0.05
    ingest([], tmp_path / "lite.zarr", "H4", preset="era5-lite", period="2006/2019", every="6h")
    assert server.most_in_flight >= 8
    assert server.connections <= 64 < server.asked.total()
