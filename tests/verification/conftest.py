import numpy as np
import pytest

from pear_jax.data.store import Store
from tests.verification.worlds import make_store, red_noise, times_from


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """Fifteen six-hourly days of red noise."""
    path = tmp_path_factory.mktemp("noise") / "noise.zarr"
    return make_store(path, times_from("2001-01-01", 60), red_noise(60))


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """The folder of fitted baselines, for this test alone."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "pear-jax" / "baselines"


@pytest.fixture
def reads(monkeypatch):
    """Lists each (variable, time index) that any store reads."""
    found, read = [], Store.read

    def counted(self, indices, fields=None):
        names = (fields or self.fields).variables
        found.extend([(name, index) for name in names for index in np.asarray(indices).tolist()])
        return read(self, indices, fields)

    monkeypatch.setattr(Store, "read", counted)
    return found
