import healpy
import numpy as np
import pytest

from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import DAY
from pear_jax.training.configs import load_config
from pear_jax.training.session import train
from tests.toys import FIELDS, GRID


@pytest.fixture(scope="session")
def smooth_store(tmp_path_factory):
    """Smooth random fields with a one-day autocorrelation of 0.8, in a 360-day calendar."""
    points = np.stack(healpy.pix2vec(GRID.nside, np.arange(GRID.size), nest=True), axis=-1)
    mixing = np.exp(5 * (points @ points.T - 1))
    x = np.random.default_rng(0).normal(size=(200, 3, GRID.size)) @ mixing
    for day in range(1, len(x)):
        x[day] = 0.8 * x[day - 1] + 0.6 * x[day]
    states = x / x.std() * np.array([1e3, 5, 9])[:, None] + np.array([1e5, 0, 0])[:, None]
    path = tmp_path_factory.mktemp("smooth") / "smooth.zarr"
    description = {
        "calendar": "360_day",
        "statics": {"land_sea_mask": (points[:, 0] > 0.2).astype("f4")},
        "attrs": {"title": "Zürich <b>", "numbers": [1, 2]},
        "variable_attrs": {"mean_sea_level_pressure": {"comment": "kept"}},
    }
    with write_store(path, GRID, FIELDS, **description) as writer:
        writer.append(DAY * np.arange(len(x)), states)
    return Store.open(path)


@pytest.fixture(scope="session")
def autoencoder(smooth_store, tmp_path_factory):
    """Overlapping maps and patch maps, without the attention that is slow to compile."""
    changes = "depth=0", "overlap=21", "overlap_rounds=3", "augment=mirror", "optimiser=adamw"
    config = load_config("field_space_small", *changes, "steps=20", "valid_samples=0")
    return train(config, smooth_store.path, tmp_path_factory.mktemp("runs") / "autoencoder")
