import pytest

from benchmarks.sources import served
from tests.ingestion.files import clean, ingested


@pytest.fixture(scope="session")
def expected(tmp_path_factory):
    """The store of the clean file."""
    return ingested(tmp_path_factory.mktemp("clean"), clean())


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves `tmp_path` on loopback."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with served(tmp_path) as server:
        yield server
