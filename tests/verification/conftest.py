import pytest

from tests.verification.worlds import make_store, red_noise, times_from


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """Fifteen six-hourly days of red noise."""
    path = tmp_path_factory.mktemp("noise") / "noise.zarr"
    return make_store(path, times_from("2001-01-01", 60), red_noise(60))
