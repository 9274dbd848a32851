"""Results that must not depend on an accelerator's default products, which are emulated here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from pear_jax import equivariance_error, load_config
from pear_jax.compression.codec import Codec
from pear_jax.data.store import Store
from pear_jax.equivariance.turned_forecasts import TurnedForecasts
from pear_jax.forecasting.noise import smooth_noise
from pear_jax.forecasting.trained import load
from pear_jax.grids import rotate, spherical_harmonics
from pear_jax.layers.local_mixing import derivatives
from pear_jax.layers.space_time_filter import SpaceTimeFilter
from pear_jax.models.equivariant import EquivariantConfig
from pear_jax.runs.config import Config
from tests.accelerators import bfloat16_products
from tests.toys import GRID, START, waves
from tests.verification.untrained import untrained_run


def normal(*shape):
    return jnp.asarray(np.random.default_rng(0).standard_normal(shape, np.float32))


def change_by_rounding(function):
    expected = np.asarray(function())
    with bfloat16_products():
        return np.linalg.norm(function() - expected) / np.linalg.norm(expected)


def test_the_emulation_rounds_a_plain_product():
    assert 1e-3 < change_by_rounding(lambda: normal(9, 9) @ normal(9, 9)) < 1e-2


def whitened_and_coloured():
    x, layer = normal(1, 2, 60, 48), SpaceTimeFilter(1, 2, 60, 1)
    layer.fit(np.cumsum(np.asarray(x[0]), axis=-1))
    return nnx.jit(lambda layer: jnp.stack([layer.whiten(x), layer.colour(x)]))(layer)


PINNED = {
    "noise": lambda: jax.jit(lambda: smooth_noise(jax.random.key(0), GRID, 2))(),
    "whitening": whitened_and_coloured,
    "derivatives": lambda: jax.jit(lambda x: derivatives(x, GRID))(normal(1, GRID.size, 2)),
    "rotation": lambda: jax.jit(lambda x: rotate(x, 17.0, GRID))(normal(GRID.size)),
    "harmonics": lambda: spherical_harmonics(GRID).analyse(normal(GRID.size)),
}


@pytest.mark.parametrize("name", PINNED)
def test_fixed_transforms_keep_float32(name):
    assert change_by_rounding(PINNED[name]) < 1e-5


def test_rounding_is_not_taken_for_the_equivariance_error_of_a_function():
    with bfloat16_products():
        error = equivariance_error(lambda x: normal(4, 4) @ x, normal(4, GRID.size), [30])
    exact = equivariance_error(lambda x: normal(4, 4) @ x, normal(4, GRID.size), [30])
    assert error.max() < 1e-5 and exact.max() < 1e-5


@pytest.mark.slow
def test_nor_for_that_of_a_run(wave_store, tmp_path):
    config = Config(EquivariantConfig((4,), (1,)))
    run = untrained_run(tmp_path / "run", Store.open(wave_store), "2020-01-01", None, config)

    def errors():
        forecasts = TurnedForecasts(load(run), 1, "spectral", 1)
        return np.array(list(forecasts.errors(waves([START]), START, np.array([[90, 0], [9, 0]]))))

    with bfloat16_products():
        found = errors()
    np.testing.assert_allclose(found, errors(), rtol=1e-4, atol=2e-6)


@pytest.mark.slow
def test_a_codec_gives_the_same_numbers(wave_store, tmp_path):
    config = load_config("field_space_small", "depth=1", "overlap=0")
    run = untrained_run(tmp_path / "run", Store.open(wave_store), "2020-01-01", None, config)
    state = waves([START + 86_400])[0]
    code = Codec(run).encode(state)
    assert change_by_rounding(lambda: Codec(run).encode(state)) < 1e-5
    assert change_by_rounding(lambda: Codec(run).decode(code)[1:]) < 1e-5
