"""The storage layer against emulated buckets that fail."""

import itertools
import pickle
import random
import time

import numpy as np
import pytest
import xarray as xr

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store, is_store
from pear_jax.data.store_writer import StoreWriter
from pear_jax.data.times import HOUR
from pear_jax.errors import InputError
from pear_jax.storage import (
    RemotePath,
    check_output,
    local_copy,
    locate,
    locked,
    remove,
    staged_output,
    write_whole,
    zarr_store,
)
from tests.toys import FIELDS, finish, start_python, waves, write_waves

pytestmark = pytest.mark.slow


def files(address):
    return {name for name, _ in locate(address).walk_files()}


def test_a_store_in_a_bucket_is_the_store_on_a_disk(bucket, tmp_path):
    local, remote = (Store.open(write_waves(f"{at}/w.zarr", range(5))) for at in (tmp_path, bucket))
    with local_copy(remote.path) as copy:
        xr.testing.assert_identical(xr.load_dataset(copy), xr.load_dataset(local.path))
    assert [entry.name for entry in locate(bucket).iterdir()] == ["w.zarr"]
    for fields in (FIELDS, Fields((), FIELDS.upper, (500.0,))):
        np.testing.assert_array_equal(
            remote.read([3, 0, -1], fields), local.read([3, 0, -1], fields)
        )
    np.testing.assert_array_equal(list(remote.stream(range(5))), local.read(range(5)))

    later, writer = remote.times[-1:] + 6 * HOUR, StoreWriter(remote, FIELDS)
    writer.append(later, waves(later))
    assert Store.open(remote.path).times.size == 5
    writer.commit()
    reopened = Store.open(pickle.loads(pickle.dumps(remote.path)))
    np.testing.assert_array_equal(reopened.read([5]), waves(later))


def test_refusals_for_now_and_cut_responses_are_retried(bucket, emulator):
    def fault(method, path, attempt):
        chunk = "wind/1." in path and "zarr/" in path
        return {1: 503, 2: "cut" if method == "GET" else 503}.get(attempt) if chunk else None

    emulator.fault = fault
    store = Store.open(write_waves(f"{bucket}/w.zarr", range(2)))
    np.testing.assert_array_equal(store.read([0, 1]), waves(store.times))
    reads = [n for (how, path), n in emulator.asked.items() if how == "GET" and "wind/1." in path]
    assert reads == [3]


def test_a_missing_or_short_chunk_is_named(bucket):
    store = Store.open(write_waves(f"{bucket}/w.zarr", range(2)))
    (store.path / "v_component_of_wind/0.0.0").unlink()
    (store.path / "v_component_of_wind/1.0.0").write_bytes(bytes(40))
    for index in (0, 1):
        with pytest.raises(InputError, match=rf"wind/{index}\.0\.0 is missing or cut short"):
            store.read([index])


@pytest.mark.parametrize("replacing", [False, True])
def test_no_prefix_of_an_upload_looks_whole(bucket, tmp_path, monkeypatch, replacing):
    """After every single write or deletion, the address holds no store, the old, or the new."""
    address, seen = f"{bucket}/w.zarr", []
    if replacing:
        write_waves(address, range(3))
    monkeypatch.setattr(
        "pear_jax.storage.publishing.for_each", lambda f, items: list(map(f, items))
    )

    def look(self, method, *arguments, _request=RemotePath._request, **options):
        result = _request(self, method, *arguments, **options)
        if method in ("put_file", "cp_file", "rm_file") and str(self).startswith(address):
            opens = is_store(address) or (locate(address) / ".zgroup").exists()
            seen.append(len(whole(address)) if opens else None)
        return result

    def whole(address):
        pressure = xr.open_zarr(zarr_store(locate(address)), chunks=None)[FIELDS.surface[0]].values
        assert np.isfinite(pressure).all()
        return pressure

    monkeypatch.setattr(RemotePath, "_request", look)
    with staged_output(address, overwrite=True) as path:
        write_waves(path, range(2))
    stages = [count for count, _ in itertools.groupby(seen)]
    assert stages == ([3, None, 2] if replacing else [None, 2])
    assert files(bucket) == {f"w.zarr/{name}" for name in files(address)}
    assert not any(name.endswith("/2.0") for name in files(address))


def test_a_killed_upload_leaves_no_store_and_does_not_block_the_next(bucket, emulator):
    address = f"{bucket}/w.zarr"
    emulator.fault = lambda method, path, _: (
        "stall" if method != "GET" and "/w.zarr/v_component_of_wind/1.0.0" in path else None
    )
    process = start_python("-c", f"from tests.toys import *; write_waves({address!r}, range(3))")
    for _ in range(600):
        if any(name.endswith("/2.0") for name in files(address)):
            break
        time.sleep(0.1)
    process.kill()
    finish(process, -9)
    assert len(files(address)) > 3
    with pytest.raises(InputError, match="not a pear-jax store"):
        Store.open(address)
    emulator.fault = lambda *_: None
    assert Store.open(write_waves(address, range(2))).times.size == 2


def test_a_large_file_goes_up_in_parts_and_comes_back(bucket):
    content = random.Random(0).randbytes(110 * 2**20)
    with staged_output(f"{bucket}/large.nc") as path:
        path.write_bytes(content)
    with local_copy(f"{bucket}/large.nc") as copy:
        assert copy.read_bytes() == content


def test_outputs_are_guarded_as_on_a_disk(bucket, emulator):
    write_waves(f"{bucket}/a/w.zarr", range(1))
    write_whole(locate(bucket) / "ab", b"kept")
    for taken in ("a", "ab"):
        with pytest.raises(InputError, match="already exists"):
            check_output(f"{bucket}/{taken}", False)
    with pytest.raises(InputError, match="would remove"):
        check_output(f"{bucket}/x/../a/", True, [f"{bucket}/a/w.zarr"])
    check_output(f"{bucket}/a", True, [f"{bucket}/ab"])
    remove(locate(bucket) / "a")
    assert files(bucket) == {"ab"}
    with pytest.raises(InputError, match="cannot be written"):
        check_output(emulator.address, True)
    with pytest.raises(InputError, match="its bucket does not exist"):
        check_output(f"{emulator.address}-absent/run", False)
    emulator.fault = lambda method, *_: None if method in ("GET", "HEAD") else 403
    with pytest.raises(InputError, match=r"(?s)run cannot be written.*credentials"):
        check_output(f"{bucket}/run", False)


def test_a_silent_server_is_given_up_on(bucket, emulator, monkeypatch):
    monkeypatch.setattr("pear_jax.storage.outputs._PROBE_SECONDS", 0.5)
    emulator.fault = lambda *_: "stall"
    with pytest.raises(InputError, match="does not answer"):
        check_output(f"{bucket}/run", False)


def test_a_slow_server_is_waited_for_once_the_work_has_begun(bucket, emulator, monkeypatch):
    check_output(f"{bucket}/run", False)
    monkeypatch.setattr("pear_jax.storage.outputs._PROBE_SECONDS", 0.01)
    emulator.latency = 0.05
    with staged_output(f"{bucket}/run/checkpoint") as path:
        path.write_bytes(b"weights")
    assert files(bucket) == {"run/checkpoint"}


@pytest.mark.parametrize("emulator", ["gs"], indirect=True)
def test_a_deletion_may_be_sent_twice(bucket, monkeypatch):
    """As when its answer is lost. GCS then answers 404."""

    def repeating(self, method, *arguments, _request=RemotePath._request, **options):
        if method == "rm_file":
            _request(self, method)
        return _request(self, method, *arguments, **options)

    monkeypatch.setattr(RemotePath, "_request", repeating)
    assert Store.open(write_waves(f"{bucket}/w.zarr", range(2))).times.size == 2
    assert list(locate(bucket).listing()) == ["w.zarr"]


def test_a_lock_is_refused_while_its_holder_lives_and_lapses_after(bucket):
    lock = locate(bucket) / "lock"
    with locked(lock, "busy"):
        (lease,) = lock.iterdir()
        with pytest.raises(InputError, match="busy"), locked(lock, "busy"):
            pass
    assert not lock.exists()
    lease.write_bytes(b"")  # What a killed holder leaves.
    with locked(lock, "busy"):
        assert not lease.exists()


def test_a_holder_whose_lock_was_taken_over_writes_no_more(bucket):
    folder = locate(bucket)
    with locked(folder / "lock", "busy"):
        write_whole(folder / "record", b"first")
        remove(folder / "lock")
        time.sleep(3.1)
        with pytest.raises(InputError, match="another has taken it"):
            write_whole(folder / "record", b"second")
    assert (folder / "record").read_bytes() == b"first"
