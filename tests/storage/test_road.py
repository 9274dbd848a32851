"""Every command with its inputs and outputs in an emulated bucket, against the same on a disk."""

import inspect
import socket
import threading
import time

import numpy as np
import pytest
import xarray as xr

import pear_jax
from pear_jax.cli.main import main
from pear_jax.data.store import Store
from pear_jax.runs.run import Run
from pear_jax.runs.settings import to_toml
from pear_jax.storage import local_copy, locate
from tests.ingestion.files import clean, written
from tests.toys import RICH, finish, rows, start_python, tiny_config, write_waves
from tests.verification.untrained import untrained_run

pytestmark = pytest.mark.slow


def pear(command):
    assert main(command.split()) == 0, command


def assert_same_dataset(first, second):
    with local_copy(first) as one, local_copy(second) as other:
        xr.testing.assert_equal(xr.load_dataset(one), xr.load_dataset(other))


def assert_same_run(first, second):
    np.testing.assert_equal(
        *(Run.open(r).checkpoints.read_weights("latest") for r in (first, second))
    )
    with local_copy(first) as one, local_copy(second) as other:
        curves = ([(row["step"], row["loss"]) for row in rows(run)] for run in (one, other))
        assert next(curves) == next(curves)


def test_from_a_store_to_scores(bucket, tmp_path, capsys):
    for at in (tmp_path, bucket):
        write_waves(f"{at}/w.zarr", range(16))
        (locate(at) / "tiny.toml").write_text(to_toml(tiny_config(*RICH, "valid_samples=0")))
        training = f"train --config {at}/tiny.toml --data {at}/w.zarr --train 2020-01-01/2020-01-02"
        pear(f"{training} --out {at}/parent --steps 2")
        for steps in (2, 4):
            pear(f"{training} --out {at}/run --steps {steps} --set init_from={at}/parent")
        for name in ("f.nc", "f.zarr"):
            pear(f"forecast {at}/run --init {at}/w.zarr --lead 12h --members 2 --out {at}/{name}")
        pear(f"evaluate {at}/run --data {at}/w.zarr --lead 12h --out {at}/scores")
    assert_same_run(tmp_path / "run", f"{bucket}/run")
    for name in ("f.nc", "f.zarr", "scores/scores.nc"):
        assert_same_dataset(tmp_path / name, f"{bucket}/{name}")
    assert len(list(locate(f"{bucket}/run/tensorboard").iterdir())) == 2
    assert not [entry for entry in locate(bucket).iterdir() if entry.name.startswith(".")]

    capsys.readouterr()
    for name in ("run", "w.zarr"):
        pear(f"info {bucket}/{name}")
        assert "v_component_of_wind" in capsys.readouterr().out
    assert main(f"{training} --out {bucket}/w.zarr --overwrite".split()) == 2
    assert "would remove" in capsys.readouterr().err


def test_forecast_files_in_a_private_bucket_are_scored_as_on_a_disk(bucket, tmp_path):
    store = write_waves(tmp_path / "w.zarr", range(16))
    run = untrained_run(tmp_path / "run", Store.open(store), "2020-01-01/2020-01-02", None).path
    starts = "--start 2020-01-03T00 --end 2020-01-03T06 --lead 12h"
    for at in (tmp_path, bucket):
        for name in ("a.zarr", "b.grib2"):
            pear(f"forecast {run} --init {store} {starts} --out {at}/{name}")
        pear(f"evaluate {at}/a.zarr {at}/b.grib2 --data {store} --no-diagnostics --out {at}/scores")
    assert_same_dataset(tmp_path / "scores/scores.nc", f"{bucket}/scores/scores.nc")


def test_ingest_appends_and_reads_raw_files_from_a_bucket(bucket, tmp_path):
    (file,) = written(tmp_path, clean())
    locate(f"{bucket}/raw/all.nc").upload(file)
    whole = pear_jax.ingest(file, tmp_path / "whole.zarr", "H4")
    first = str(whole.times[0].astype("M8[s]"))
    pear(f"ingest {file} --nside 4 --out {bucket}/s.zarr --period {first}/{first}")
    assert Store.open(f"{bucket}/s.zarr").times.size == 1
    pear(f"ingest {file} --out {bucket}/s.zarr --append")
    assert_same_dataset(whole.path, f"{bucket}/s.zarr")
    pear(f"ingest {bucket}/raw/all.nc --credentials --nside 4 --out {bucket}/again.zarr")
    assert_same_dataset(whole.path, f"{bucket}/again.zarr")


@pytest.mark.parametrize("emulator", ["gs"], indirect=True)
def test_compression_and_generation(bucket, tmp_path, monkeypatch):
    readers = set()

    def read(*arguments, _read=Store.read):
        # Statistics begin with one state, which has nothing to wait beside.
        if not inspect.currentframe().f_back.f_code.co_filename.endswith("statistics.py"):
            readers.add(threading.current_thread())
        return _read(*arguments)

    monkeypatch.setattr(Store, "read", read)
    small = "--steps 1 --set valid_samples=0 optimiser=adamw batch_size=1"
    pear(
        f"train --config field_space_small --data {write_waves(f'{bucket}/w.zarr')} "
        f"--out {bucket}/codec {small} depth=0 overlap=21 overlap_rounds=1 augment=mirror"
    )
    for at in (tmp_path, bucket):
        pear(f"compress {bucket}/codec --data {bucket}/w.zarr --period 2020-01-01 --out {at}/w.pfs")
        pear(f"decompress {bucket}/codec {at}/w.pfs --out {at}/restored.zarr")
    assert_same_dataset(tmp_path / "restored.zarr", f"{bucket}/restored.zarr")
    pear(
        f"train --config diffusion_small --data {bucket}/w.zarr --out {bucket}/diffusion "
        f"{small} autoencoder={bucket}/codec depth=1"
    )
    for at in (tmp_path, bucket):
        pear(f"generate {bucket}/diffusion --length 1d --members 2 --sampling-steps 1 --out {at}/g")
    assert_same_dataset(tmp_path / "g/member_1.zarr", f"{bucket}/g/member_1.zarr")
    assert readers and threading.main_thread() not in readers, "states were not read ahead"


def test_a_trainer_killed_in_mid_upload_resumes_exactly(
    bucket, emulator, wave_store, tmp_path, capsys
):
    config = tiny_config(*RICH, "valid_samples=0", "checkpoint_every=2")
    (tmp_path / "tiny.toml").write_text(to_toml(config))
    command = f"train --config {tmp_path}/tiny.toml --data {wave_store} --out {bucket}/run"
    emulator.fault = lambda method, path, _: (
        "stall" if method in ("PUT", "POST") and "checkpoints/4/training" in path else None
    )
    trainer = start_python("-m", "pear_jax", *command.split())
    try:
        for _ in range(1200):
            if trainer.poll() is not None or locate(f"{bucket}/run/checkpoints/4").exists():
                break
            time.sleep(0.1)
        assert main(command.split()) == 2
        assert "another trainer is writing" in capsys.readouterr().err
    finally:
        trainer.kill()
    finish(trainer, -9)
    assert Run.open(f"{bucket}/run").checkpoints.steps() == [2]

    emulator.fault = lambda *_: None
    pear(command)
    assert "steps 3 to 6" in capsys.readouterr().err
    assert_same_run(pear_jax.train(config, wave_store, tmp_path / "unbroken").path, f"{bucket}/run")


@pytest.mark.parametrize("emulator", ["s3"], indirect=True)
def test_a_failed_download_does_not_cost_a_checkpoint(bucket, emulator, wave_store, capsys):
    config = tiny_config(*RICH, "valid_samples=0", "checkpoint_every=3")
    run = pear_jax.train(config, wave_store, f"{bucket}/run")
    emulator.fault = lambda method, path, _: 403 if "checkpoints/6/model/" in path else None
    with pytest.raises(PermissionError):
        pear_jax.train(config, wave_store, f"{bucket}/run")
    assert run.checkpoints.steps() == [3, 6]


COMPILE = """
import sys, jax
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.hosts import join_hosts
join_hosts(sys.argv[1], 2, int(sys.argv[2]))
enable_compilation_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
jax.jit(lambda x: 3 * x)(1.0)
"""


def hosts_served_by_the_cache(monkeypatch, caches):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = []
    for host, cache in enumerate(caches):
        monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
        hosts.append(start_python("-c", COMPILE, coordinator, host))
    return ["cache_hits" in finish(host) for host in hosts]


def test_hosts_that_share_no_disk_each_keep_their_programs(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    disks = [tmp_path / "first", tmp_path / "second"]
    assert hosts_served_by_the_cache(monkeypatch, disks) == [False, False]
    assert hosts_served_by_the_cache(monkeypatch, disks) == [True, True]


@pytest.mark.parametrize("emulator", ["s3"], indirect=True)
def test_a_compile_cache_can_live_in_a_bucket(bucket, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", f"{bucket}/compiled")
    assert hosts_served_by_the_cache(monkeypatch, [tmp_path / "lost"] * 2) == [False, False]
    assert hosts_served_by_the_cache(monkeypatch, [tmp_path / "new"] * 2) == [True, True]
