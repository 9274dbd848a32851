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


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep compiled programs and simulations out of the user's cache, yet share them in one run."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["XDG_CACHE_HOME"] = str(shared / "cache")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"


@pytest.fixture(scope="session")
def wave_store(tmp_path_factory):
    from tests.toys import write_waves

    return write_waves(tmp_path_factory.mktemp("waves") / "waves.zarr")


@pytest.fixture(scope="session")
def wave_run(wave_store, tmp_path_factory):
    """A tiny trained run that sees two times, forcings and noise. Tests must not change it."""
    from pear_jax.training.session import train
    from tests.toys import RICH, tiny_config

    return train(
        tiny_config(*RICH, "steps=60"), wave_store, tmp_path_factory.mktemp("run") / "waves"
    )
