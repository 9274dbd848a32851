import numpy as np
import pytest

from pear_jax.data.fields import Fields
from pear_jax.data.statistics import Survey, measure
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, LatLonGrid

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


@pytest.mark.parametrize("size", [1e-25, 1, 1e25])
def test_blocks_join_across_gaps_and_weigh_cells_by_area(tmp_path, size):
    grid, random = LatLonGrid.equiangular(5, 8), np.random.default_rng(1)
    hours = np.sort(random.choice(130, 100, replace=False))
    states = (size * random.normal(3, 1, (100, 4, grid.size))).astype(np.float32)
    with write_store(tmp_path / "store.zarr", grid, FIELDS) as writer:
        writer.append(3600 * hours, states)
    store = Store.open(tmp_path / "store.zarr")
    statistics, time_mean = measure(store, FIELDS, np.arange(100), 7200, "standard")

    def mean(values):
        return np.average(values, axis=-1, weights=grid.area_weights).mean(axis=0)

    exact, (earlier, later) = states.astype(float), np.nonzero(hours[:, None] + 2 == hours)
    centre, change = mean(exact), np.sqrt(mean((exact[later] - exact[earlier]) ** 2))
    scale = np.sqrt(mean((exact - centre[:, None]) ** 2))
    np.testing.assert_allclose(time_mean, exact.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(
        list(vars(statistics).values()), [centre, scale, change / scale], 1e-6
    )


def test_a_long_sum_keeps_its_precision(tmp_path, states):
    with write_store(tmp_path / "store.zarr", HealpixGrid(4), FIELDS) as writer:
        writer.append(np.array([0]), states[:1] - np.float32([[1e5], [1e-3], [0], [0]]))
    store = Store.open(tmp_path / "store.zarr")
    survey = Survey(store, FIELDS, np.zeros(64_000, int), 3600, "standard")
    assert len(survey.blocks) == 64
    sums = survey.sums(survey.blocks[0], lambda: None)
    for _ in survey.blocks:
        survey.add(sums)
    np.testing.assert_allclose(survey.result()[1][0], store.read([0])[0, 0], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_missing_values_are_located(tmp_path, states, missing):
    states[3, 1, 5] = missing
    with pytest.raises(InputError, match="specific_humidity at 500 hPa on 1970-01-01T03:00"):
        measured(tmp_path, states)
