import numpy as np
import pytest

from pear_jax.data.fields import Fields
from pear_jax.data.statistics import measure
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid

FIELDS = Fields(("mean_sea_level_pressure",), ("specific_humidity",), (500.0, 100.0, 50.0))


def measured(tmp_path, states, scaling="standard"):
    with write_store(tmp_path / "store.zarr", HealpixGrid(4), FIELDS) as writer:
        writer.append(3600 * np.arange(len(states)), states)
    store = Store.open(tmp_path / "store.zarr")
    return measure(store, FIELDS, np.arange(len(states)), 7200, scaling)


@pytest.fixture
def states():
    noise = np.random.default_rng(0).normal(size=(9, 4, 192))
    return (noise * [[10], [1e-6], [0], [0]] + [[1e5], [1e-3], [3e-6], [0]]).astype(np.float32)


def test_statistics_match_numpy_and_constant_fields_stay_finite(tmp_path, states):
    statistics, time_mean = measured(tmp_path, states)
    exact = states.astype(np.float64)
    np.testing.assert_allclose(time_mean, exact.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(statistics.centre, exact.mean(axis=(0, 2)), rtol=1e-6)
    np.testing.assert_allclose(statistics.scale[:2], exact.std(axis=(0, 2))[:2], rtol=1e-5)
    change = np.sqrt(((exact[2:] - exact[:-2]) ** 2).mean(axis=(0, 2)))
    np.testing.assert_allclose(
        (statistics.increment_scale * statistics.scale)[:2], change[:2], 1e-5
    )
    assert (statistics.normalise(states)[:, 2:] == 0).all()
    assert (statistics.increment_scale > 0).all()


def test_percentile_scaling_leaves_one_percent_on_each_side(tmp_path, states):
    scaled = measured(tmp_path, states, "percentile")[0].normalise(states)[:, :2]
    assert [(scaled < 0).mean(), (scaled > 1).mean()] == pytest.approx([0.01, 0.01], abs=0.002)


def test_missing_values_are_located(tmp_path, states):
    states[3, 1, 5] = np.nan
    with pytest.raises(InputError, match="specific_humidity at 500 hPa on 1970-01-01T03:00"):
        measured(tmp_path, states)
