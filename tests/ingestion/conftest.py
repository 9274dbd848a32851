import pytest

from tests.ingestion.files import clean, ingested


@pytest.fixture(scope="session")
def expected(tmp_path_factory):
    """The store of the clean file."""
    return ingested(tmp_path_factory.mktemp("clean"), clean())
