import os
from pathlib import Path

import pytest

# Tests are tiny, so compiling takes longer than running: trade code quality for compile time.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real atmospheric files, which is not part of the repository."""
    folder = os.environ.get("PEAR_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PEAR_TEST_DATA does not name the folder of real data")
    return Path(folder)
