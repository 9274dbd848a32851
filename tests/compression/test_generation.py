import shutil

import numpy as np
import pytest

from pear_jax.cli.main import main
from pear_jax.compression.generation import generate
from pear_jax.compression.stores import compress
from pear_jax.data.store import Store
from pear_jax.data.times import DAY
from pear_jax.errors import InputError
from pear_jax.training.configs import load_config
from pear_jax.training.session import train


def config(autoencoder, *changes):
    """The filter alone, which is all that Gaussian fields need."""
    small = "depth=0", "filter_degree=2", "optimiser=adamw", "steps=600", "learning_rate=6e-2"
    quiet = "valid_samples=0", "validate_every=1000", "variables=mean_sea_level_pressure"
    return load_config("diffusion_small", f"autoencoder={autoencoder}", *small, *quiet, *changes)


@pytest.fixture(scope="module")
def diffusion(autoencoder, smooth_store, tmp_path_factory):
    """Moved, and with its autoencoder's original gone."""
    folder = tmp_path_factory.mktemp("diffusion")
    original = shutil.copytree(autoencoder.path, folder / "original")
    train(config(original), smooth_store.path, folder / "run")
    shutil.rmtree(original)
    return (folder / "run").rename(folder / "moved")


def pressure(store):
    return store.read(range(store.times.size))[:, 0] - 1e5


def test_members_have_the_known_statistics_across_windows(diffusion, tmp_path):
    (store,) = generate(diffusion, tmp_path / "long.zarr", length="300d", start="1970-02-30")
    np.testing.assert_array_equal(store.times, DAY * (59 + np.arange(300)))
    assert (store.calendar, store.simulated, store.statics) == ("360_day", True, ("land_sea_mask",))
    x = pressure(store)
    assert x.std() == pytest.approx(1000, rel=0.2)
    lagged = (x[1:] * x[:-1]).mean(axis=1) / x.var()
    assert lagged.mean() == pytest.approx(0.8, abs=0.1)
    assert lagged[7::6].mean() == pytest.approx(0.8, abs=0.15)


def test_a_member_depends_on_the_seed_and_its_number_alone(diffusion, tmp_path):
    flags = "--length", "10d", "--members", "2", "--seed", "5"
    assert main(["generate", str(diffusion), "--out", str(tmp_path / "pair"), *flags]) == 0
    first, second = (pressure(Store.open(tmp_path / f"pair/member_{n}.zarr")) for n in (0, 1))
    short, other = (
        pressure(generate(diffusion, tmp_path / f"{seed}.zarr", length="3d", seed=seed)[0])
        for seed in (5, 6)
    )
    np.testing.assert_array_equal(short, first[:3])
    assert min((first - second).std(), (short - other).std()) > 500


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("autoencoder=none", "--set model.autoencoder=RUN"),
        ("autoencoder=nowhere", "does not exist"),
        ("ratio=64", "model.ratio=16"),
        ("augment=mirror", "augment"),
        ("history=2", "no history"),
    ],
)
def test_a_misfit_is_refused_before_anything_is_written(
    autoencoder, smooth_store, tmp_path, change, message
):
    with pytest.raises(InputError, match=message):
        train(config(autoencoder.path, change), smooth_store.path, tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_each_kind_of_run_keeps_to_its_job(autoencoder, diffusion, smooth_store, tmp_path):
    with pytest.raises(InputError, match="holds the autoencoder"):
        train(config(autoencoder.path), smooth_store.path, autoencoder.path, overwrite=True)
    with pytest.raises(InputError, match="does not generate"):
        generate(autoencoder, tmp_path / "out")
    with pytest.raises(InputError, match="not an autoencoder"):
        compress(diffusion, smooth_store, tmp_path / "out")
    with pytest.raises(InputError, match="--members is 0"):
        generate(diffusion, tmp_path / "out", members=0)
