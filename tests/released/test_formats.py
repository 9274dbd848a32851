"""Files that a release wrote must open, whole, in every later one.

`format_1.zip` is from commit 258babe and is never made again; a new format gets a new archive.
It holds a store of `toys.waves`, two runs of four steps, and what that release made with them.
`format_2.zip` adds `heir`, a run that started from `forecaster` and trained on its first day, with
its forecast. `compressed_2.zip` has compressed files of format 2, each beside the values that it
decoded to: `waves_2.pfs` was made with `autoencoder`, and `odd_2.pfs` with no run, from fields
with missing values.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pear_jax
from pear_jax.data.store import Store
from pear_jax.data.times import HOUR
from pear_jax.runs.run import Ancestor, Run
from tests.toys import FIELDS, GRID, RICH, START, rows, tiny_config, waves


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    for archive in ("format_1.zip", "format_2.zip", "compressed_2.zip"):
        shutil.unpack_archive(Path(__file__).with_name(archive), tmp_path)
    monkeypatch.chdir(tmp_path)


def test_a_store_reads_as_it_was_written():
    store = Store.open("waves.zarr")
    assert (store.grid, store.fields) == (GRID, FIELDS)
    np.testing.assert_array_equal(store.times, START + 6 * HOUR * np.arange(8))
    np.testing.assert_allclose(store.read(range(8)), waves(store.times), rtol=1e-6, atol=1e-5)


def test_a_run_makes_the_forecast_that_it_made():
    pear_jax.forecast("forecaster", "waves.zarr", "again.nc", lead="12h")
    again, released = (xr.load_dataset(name) for name in ("again.nc", "forecast.nc"))
    xr.testing.assert_allclose(again, released, rtol=1e-6, atol=1e-4)


def test_a_run_resumes():
    before = rows("forecaster")
    config = tiny_config(*RICH, "valid_samples=0", "batch_size=1", "steps=6")
    pear_jax.train(config, "waves.zarr", "forecaster")
    after = rows("forecaster")
    assert after[:4] == before
    assert [row["step"] for row in after[4:]] == [5, 6]


def test_a_run_of_format_2_forecasts_and_resumes_without_its_parent():
    parent = Run.open("forecaster")
    shutil.rmtree("forecaster")
    pear_jax.forecast("heir", "waves.zarr", "again.nc", lead="12h")
    again, released = (xr.load_dataset(name) for name in ("again.nc", "heir.nc"))
    xr.testing.assert_allclose(again, released, rtol=1e-6, atol=1e-4)
    config = tiny_config(*RICH, "valid_samples=0", "batch_size=1", "init_from=forecaster")
    run = pear_jax.train(config, "waves.zarr", "heir")
    assert [row["step"] for row in rows("heir")] == [1, 2, 3, 4, 5, 6]
    assert run.ancestors == (Ancestor("forecaster", parent.data),) and run.data.daily_mean is False
    np.testing.assert_array_equal(run.inherited_mean, parent.time_mean)


def test_arrays_are_checked_where_files_have_no_checksums():
    path = Path("forecaster/checkpoints/4/checkpoint.json")
    record = json.loads(path.read_text())
    record["checksums"]["model"] ^= 1
    path.write_text(json.dumps(record))
    with pytest.raises(pear_jax.InputError, match="only damaged checkpoints"):
        pear_jax.load("forecaster")


def test_a_compressed_file_decodes_as_it_did():
    pear_jax.decompress("autoencoder", "waves.pfs", "again.zarr")
    again, released = (xr.load_dataset(name) for name in ("again.zarr", "restored.zarr"))
    xr.testing.assert_allclose(again, released, rtol=1e-6)
    assert again.attrs == released.attrs


@pytest.mark.parametrize(("run", "name"), [("autoencoder", "waves_2"), (None, "odd_2")])
def test_a_compressed_file_of_format_2_decodes_to_the_same_bits(run, name):
    pear_jax.decompress(run, f"{name}.pfs", "again.zarr")
    store, released = Store.open("again.zarr"), np.load(f"{name}.npz")
    np.testing.assert_array_equal(store.times, released["times"])
    assert store.read(range(store.times.size)).tobytes() == released["states"].tobytes()
    assert store.read_static(store.statics).tobytes() == released["statics"].tobytes()
