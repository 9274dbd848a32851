import numpy as np
import pytest

from pear_jax.data.fields import Fields
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.verification.evaluate import evaluate
from tests.verification.worlds import TRAIN, VALID, make_store, times_from

FIELDS = Fields(("2m_temperature", "mean_sea_level_pressure"))


@pytest.mark.parametrize("grid", [HealpixGrid(2), LatLonGrid.equiangular(4, 9)], ids=str)
def test_one_time_follows_a_travelling_wave_and_two_a_standing_one(grid, tmp_path):
    phase, longitude = 2 * np.pi * np.arange(60)[:, None] / 5, np.radians(grid.cell_longitudes)
    travelling = np.cos(longitude - np.sign(grid.cell_latitudes + 1) * phase)
    states = np.stack([travelling, np.cos(longitude) * np.cos(phase)], axis=1)
    store = make_store(tmp_path / "s.zarr", times_from("2001-01-01", 60), states, grid, FIELDS)
    found = evaluate([], store, VALID, "1d", ridge=True, train=TRAIN, regions=(), diagnostics=False)
    one, two = found.rmse.sel(model=["ridge_1", "ridge_2"], lead_hours=24, region="global").values
    assert sorted(one < 0.02) == [False, True] and one.max() > 0.3
    assert (two < 0.02).all()


def test_it_needs_training_times(store):
    with pytest.raises(InputError, match="to fit the ridge baseline on"):
        evaluate([], store, VALID, "6h", ridge=True, train="2001-01-01T00:00")
