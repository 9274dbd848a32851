"""Ingest in several processes, and on a Dask cluster."""

import itertools
import logging
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.sources import served, times_from, write_weatherbench
from pear_jax.data.store import Store
from pear_jax.data.store_writer import StoreWriter
from pear_jax.errors import InputError
from pear_jax.ingestion.ingest import ingest
from pear_jax.ingestion.workers import cluster, dispatch, processes
from tests.ingestion.files import clean, grib_file, message, warmth, written
from tests.toys import finish, start_python

psutil = pytest.importorskip("psutil", reason="needs the dask extra")

UNGUARDED_SCRIPT = """
import os, sys, psutil, pear_jax
from pear_jax.data.store_writer import StoreWriter
from pear_jax.ingestion.workers import dispatch
print("the script runs", flush=True)
dispatch.SECONDS_PER_PROCESS = 1e-9
def die(*_):
    print(*(child.pid for child in psutil.Process().children()), flush=True)
    os.kill(os.getpid(), 9)
StoreWriter.append = die
pear_jax.ingest(sys.argv[1], sys.argv[2], "H2", workers=2)
"""


def values(store):
    store = Store.open(store)
    return store.read(range(store.times.size))


@pytest.fixture
def workers():
    """Lists the processes that the test has started; the buckets' emulators are older children."""
    older = psutil.Process().children()
    return lambda: [child for child in psutil.Process().children() if child not in older]


@pytest.fixture
def children_only(monkeypatch):
    """Start processes for any ingest, one piece to a task, and leave all tasks to them."""

    class WithoutParent(processes.SimpleQueue):
        def put(self, worker):
            if isinstance(worker.__self__, processes._Process):
                super().put(worker)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(dispatch, "SECONDS_PER_PROCESS", 1e-9)
    monkeypatch.setattr(dispatch, "_TASK_SECONDS", 1e-9)
    monkeypatch.setattr(processes, "SimpleQueue", WithoutParent)


def after_first_time(monkeypatch, action):
    append, calls = StoreWriter.append, itertools.count()

    def appending(*arguments):
        append(*arguments)
        if not next(calls):
            action()

    monkeypatch.setattr(StoreWriter, "append", appending)


def test_a_small_ingest_starts_no_process(tmp_path, monkeypatch):
    monkeypatch.delattr(subprocess, "Popen")
    assert ingest(written(tmp_path, clean()), tmp_path / "out", "H2", workers=8).times.size == 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"workers": 0}, "1 or more"), ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "one of")],
)
def test_impossible_workers_are_refused(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        ingest(written(tmp_path, clean()), tmp_path / "out", **options)


@pytest.mark.slow
def test_processes_give_the_same_bits_and_warn_once(tmp_path, children_only, workers, caplog):
    data = clean().sel(level=[850])
    data.msl[:, 0, 0] = 2e5
    data[["z"]].to_zarr(tmp_path / "z.zarr", zarr_format=2)
    hours = [(20200131, 1200), (20200131, 1800), (20200201, 0), (20200201, 600)]
    grib = [message(warmth, level=850, dataDate=day, dataTime=hour) for day, hour in hours]
    with served(tmp_path) as server:
        sources = [*written(tmp_path, data[["msl"]]), grib_file(tmp_path, *grib)]
        sources.append(f"{server.url}/z.zarr")
        with caplog.at_level(logging.INFO, "pear_jax"):
            spread = ingest(sources, tmp_path / "spread", "H4", workers=2)
        assert caplog.text.count("implausible") == caplog.text.count("Regridding") == 1
        assert {count for path, count in server.asked.items() if path[-1].isdigit()} == {1}
        alone = ingest(sources, tmp_path / "alone", "H4", workers=1)
    assert spread.fields.size == 3
    np.testing.assert_array_equal(values(spread), values(alone))
    assert not workers()


@pytest.mark.slow
def test_a_workers_error_is_the_first_in_time(tmp_path, children_only, workers):
    data = clean()
    data.t[2:, 0, 0, 0] = np.nan
    with pytest.raises(InputError, match="temperature at 500 hPa on 2020-02-01T00:00 is missing"):
        ingest(written(tmp_path, data), tmp_path / "out", "H2", workers=2)
    assert not workers()


@pytest.mark.slow
def test_a_killed_worker_is_reported_and_the_ingest_goes_on(
    tmp_path, children_only, workers, monkeypatch, caplog
):
    paths = written(tmp_path, clean(times=times_from("2020-02-01", 12)))
    after_first_time(monkeypatch, lambda: workers()[0].kill())
    with pytest.raises(InputError, match=r"(?s)code -9 .*part0\.nc.*fewer --workers"):
        ingest(paths, tmp_path / "out", "H2", workers=2)
    with caplog.at_level(logging.INFO, "pear_jax"):
        store = ingest(paths, tmp_path / "out", "H2", workers=1)
    assert "Resuming" in caplog.text
    alone = ingest(paths, tmp_path / "alone", "H2", workers=1)
    np.testing.assert_array_equal(values(store), values(alone))


@pytest.mark.slow
def test_no_worker_runs_the_script_or_outlives_a_killed_parent(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    parent = start_python(tmp_path / "script.py", *written(tmp_path, clean()), tmp_path / "out")
    # Workers share the parent's output, so this returns only when they have all ended.
    lines = finish(parent, -signal.SIGKILL).splitlines()
    assert lines[0] == "the script runs"
    assert [len(line.split()) for line in lines[1:]] == [1]


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_bits_though_a_worker_is_killed(
    tmp_path, monkeypatch, caplog
):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    source = write_weatherbench(tmp_path / "in.zarr", times_from("2007-01-01", 24))
    local = LocalCluster(
        n_workers=0, host="127.0.0.1", protocol="tcp", dashboard_address="127.0.0.1:0"
    )
    with local, Client(local) as client, served(tmp_path, latency=0.05) as server:
        flags = ["--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"]
        flags += ["--dashboard-address=127.0.0.1:0", local.scheduler_address]
        workers = [start_python("-m", "distributed.cli.dask_worker", *flags) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=200)
            after_first_time(monkeypatch, workers[0].kill)
            outs, grids = [tmp_path / "a", tmp_path / "b"], ["H4", "30"]
            ingest(f"{server.url}/in.zarr", outs, grids, scheduler=local.scheduler_address)
            assert workers[0].wait(10) == -signal.SIGKILL
            assert all(client.run(lambda: "pear_jax.storage.remote_zarr" in sys.modules).values())

            monkeypatch.setattr(cluster, "_PATIENCE_SECONDS", 0.01)
            with caplog.at_level(logging.INFO, "pear_jax"):
                hurried = ingest(source, tmp_path / "h", "H4", scheduler=local.scheduler_address)
            assert "sent again" in caplog.text
            np.testing.assert_array_equal(values(hurried), values(outs[0]))

            data = clean()
            data.t[2, 0, 0, 0] = np.nan
            with pytest.raises(InputError, match=r"^in .*part0\.nc, .* is missing"):
                ingest(written(tmp_path, data), tmp_path / "c", scheduler=local.scheduler_address)
        finally:
            for worker in workers:
                worker.kill()
                worker.communicate()
    for out, grid in zip(outs, grids, strict=True):
        alone = ingest(source, tmp_path / grid, grid, workers=1)
        np.testing.assert_array_equal(values(out), values(alone))


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no Dask scheduler answers at {address}"):
            ingest(written(tmp_path, clean()), tmp_path / "out", scheduler=address)
