"""Ingest from and to emulated buckets, whose name has a dot."""

import logging
import time

import numpy as np
import pytest

from benchmarks.sources import times_from
from pear_jax.cli.main import main
from pear_jax.errors import InputError
from pear_jax.ingestion.ingest import ingest
from pear_jax.ingestion.initial import open_states
from pear_jax.ingestion.reading import Reading
from pear_jax.storage import locate, publish
from tests.ingestion.files import clean, written

pytestmark = pytest.mark.slow


def values(store):
    return store.read(range(store.times.size))


def test_an_ingest_to_a_bucket_resumes_and_spares_its_record(bucket, emulator, tmp_path, caplog):
    data = clean(times=times_from("2020-02-01", 5))[["msl"]]
    paths, out = written(tmp_path, data), f"{bucket}/s.zarr"
    emulator.fault = lambda method, path, _: 403 if path.endswith("/time/0") else None
    start = time.monotonic()
    with pytest.raises(OSError, match="refused"):
        ingest(paths, out, "H2")
    writes = {path: n for (method, path), n in emulator.asked.items() if method in ("PUT", "POST")}
    records = sum(count for path, count in writes.items() if path.endswith("progress.json"))
    assert 1 <= records <= min(1 + time.monotonic() - start, 2)
    assert not locate(out).exists()

    emulator.fault = lambda *_: None
    with caplog.at_level(logging.INFO, "pear_jax"):
        store = ingest(paths, out, "H2")
    assert "Resuming after 5 of 5" in caplog.text
    np.testing.assert_array_equal(values(store), values(ingest(paths, tmp_path / "s", "H2")))
    assert list(locate(bucket).listing()) == ["s.zarr"]


@pytest.mark.parametrize("emulator", ["s3"], indirect=True)
def test_only_stores_are_read_with_credentials_unasked(bucket, tmp_path, capsys):
    """Moto refuses requests without a signature."""
    data = clean()[["msl"]]
    store = ingest(written(tmp_path, data), f"{bucket}/s.zarr", "H2")
    again = ingest(f"{bucket}/s.zarr", tmp_path / "again", "H2")
    np.testing.assert_array_equal(values(again), values(store))
    with open_states([f"{bucket}/s.zarr"], store.grid, store.fields, "auto", Reading()) as states:
        np.testing.assert_array_equal(states.read(np.arange(4)), values(store))
    assert main(["info", f"{bucket}/s.zarr"]) == 0
    assert "store (format 1)" in capsys.readouterr().out

    data.to_zarr(tmp_path / "raw.zarr", zarr_format=2)
    publish(tmp_path / "raw.zarr", locate(f"{bucket}/raw.zarr"))
    with pytest.raises(InputError, match="--credentials"):
        ingest(f"{bucket}/raw.zarr", tmp_path / "raw", "H2")
    raw = ingest(f"{bucket}/raw.zarr", tmp_path / "raw", "H2", credentials=True)
    np.testing.assert_array_equal(values(raw), values(store))


def test_a_folder_of_raw_files_is_not_said_to_be_absent(bucket, tmp_path):
    locate(f"{bucket}/raw/a.nc").write_bytes(b"")
    for name, cause in [("raw", "folder or glob"), ("raw/*", "folder or glob"), ("ra", "nothing")]:
        with pytest.raises(InputError, match=cause):
            ingest(f"{bucket}/{name}", tmp_path / "out", "H2", credentials=True)


@pytest.mark.parametrize("emulator", ["gs"], indirect=True)
def test_a_public_bucket_may_refuse_the_names_that_it_lacks(bucket, emulator, tmp_path):
    clean()[["msl"]].to_zarr(tmp_path / "raw.zarr", zarr_format=2)
    local = ingest(tmp_path / "raw.zarr", tmp_path / "local", "H2")
    held = [str(path.relative_to(tmp_path)) for path in (tmp_path / "raw.zarr").rglob("*")]
    publish(tmp_path / "raw.zarr", locate(f"{bucket}/raw.zarr"))
    emulator.fault = lambda _, path, __: None if path.split("?")[0].endswith(tuple(held)) else 403
    streamed = ingest(f"{bucket}/raw.zarr", tmp_path / "streamed", "H2")
    np.testing.assert_array_equal(values(streamed), values(local))
