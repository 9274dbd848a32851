import os
import uuid
from unittest import mock

import pytest

from benchmarks.isolation import is_isolated


@pytest.fixture(scope="session")
def emulators(tmp_path_factory):
    if not is_isolated():
        pytest.skip("needs a network namespace with only loopback, which `make test-slow` makes")
    from benchmarks.buckets import emulated

    logs = tmp_path_factory.mktemp("emulators")
    with (
        emulated("gs", logs) as gs,
        emulated("s3", logs) as s3,
        mock.patch.dict(os.environ, gs.environment | s3.environment, PEAR_LOCK_SECONDS="6"),
    ):
        yield {"gs": gs, "s3": s3}


@pytest.fixture(params=["gs", "s3"])
def emulator(request, emulators):
    emulator = emulators[request.param]
    emulator.asked.clear()
    yield emulator
    emulator.fault, emulator.latency = lambda *_: None, 0


@pytest.fixture
def bucket(emulator, tmp_path, monkeypatch):
    """The address of an empty folder. The test fails if an address is taken for a local path."""
    monkeypatch.chdir(tmp_path)
    yield f"{emulator.address}/{uuid.uuid4().hex}"
    assert not list(tmp_path.glob("*:"))
