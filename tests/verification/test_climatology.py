import shutil

import numpy as np
import pytest

from pear_jax.data.fields import Fields
from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.times import DAY, GREGORIAN, HOUR
from pear_jax.forecasting.trained import load
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.grids.regrid import regridder
from pear_jax.verification.baselines import climatology, fitting
from pear_jax.verification.baselines.climatology import fit_climatology, seasonal_hours
from pear_jax.verification.evaluate import evaluate
from tests.verification import worlds
from tests.verification.untrained import untrained_run
from tests.verification.worlds import VALID, make_store, red_noise, times_from

GRID, FIELDS = HealpixGrid(1), Fields(("2m_temperature",))


class Cycles:
    """A store of a seasonal cycle whose phase and size depend on the hour."""

    path, grid, fields = "cycles", GRID, FIELDS

    def __init__(self, calendar, year, days):
        self.calendar, self.year = calendar, year
        self.times = times_from("2001-03-01", 2 * days, 12 * HOUR, calendar)

    def value(self, times):
        season, noon = 2 * np.pi * times / (self.year * DAY), times % DAY > 0
        return 280 + 10 * np.sin(season + noon) + 3 * noon * np.cos(2 * season) + 2 * noon

    def read(self, indices, fields):
        return self.value(self.times[indices])[:, None, None] + np.arange(GRID.size)


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    ("calendar", "year"), [(GREGORIAN, 365.2425), ("noleap", 365), ("360_day", 360)]
)
def test_one_year_gives_the_cycle_of_later_years(calendar, year, in_file, monkeypatch):
    if in_file:
        monkeypatch.setattr(climatology, "_MEMORY_BYTES", 0)
    store = Cycles(calendar, year, int(year))
    fitted = fit_climatology(RegriddedStates(store, GRID, FIELDS), store.times)
    assert isinstance(fitted.coefficients, np.memmap) == in_file
    for time in times_from("2012-02-27", 12, 31 * DAY + 12 * HOUR, calendar):
        expected = store.value(time) + np.arange(GRID.size)
        np.testing.assert_allclose(fitted.at(time)[0], expected, atol=1e-3)


def test_under_a_year_gives_the_mean():
    store = Cycles("noleap", 365, 364)
    fitted = fit_climatology(RegriddedStates(store, GRID, FIELDS), store.times)
    assert not fitted.seasonal
    assert fitted.at(0)[0, 0] == pytest.approx(store.value(store.times).mean())


@pytest.mark.parametrize("grid", [HealpixGrid(16), LatLonGrid.equiangular(4, 8)], ids=str)
def test_the_fit_is_that_of_least_squares_on_regridded_states(grid, tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_TIMES", 3)
    random, source, fields = np.random.default_rng(0), HealpixGrid(16), worlds.FIELDS
    times = times_from("2001-01-01", 100, 4 * DAY + 12 * HOUR)
    values = (1e5 + 1e3 * random.normal(size=(100, fields.size, source.size))).astype("f4")
    store = make_store(tmp_path / "s.zarr", times, values, source)
    fitted = fit_climatology(RegriddedStates(store, grid, fields), times)
    for first in (0, 1):
        angles = 2 * np.pi * np.outer(times[first::2] / (365.2425 * DAY), [1, 2, 3, 4])
        design = np.column_stack([np.ones(50), np.cos(angles), np.sin(angles)])
        rows = regridder(source, grid)(values[first::2].astype(float)).reshape(50, -1)
        expected = np.linalg.lstsq(design, rows)[0]
        np.testing.assert_allclose(fitted.coefficients[first].reshape(9, -1), expected, atol=0.05)


def test_many_winters_are_not_a_year():
    winters = np.concatenate([times_from(f"{year}-12-01", 90, DAY) for year in (2001, 2002, 2003)])
    assert not seasonal_hours(winters, GREGORIAN)


def test_baselines_and_anomalies_take_the_normal_of_the_valid_time(tmp_path):
    times = times_from("2001-01-01", 130, 4 * DAY)
    cycle = 10 * np.sin(2 * np.pi * times / (365.2425 * DAY))[:, None, None]
    noise = 0.01 * np.random.default_rng(0).normal(size=(130, 1, GRID.size))
    store = make_store(tmp_path / "s.zarr", times, 280 + cycle + noise, GRID, FIELDS)
    options = {"train": "2001-01/2002-01", "ridge": True, "regions": (), "diagnostics": False}
    found = evaluate([], store, "2002-02/2002-06", "4d", **options).squeeze()
    assert found.rmse.drop_sel(model="persistence").max() < 0.02
    assert found.rmse.sel(model="persistence") > 0.2 > abs(found.acc.sel(model="persistence"))


def climatology_bias(model, store):
    found = evaluate(model, store, VALID, "6h", diagnostics=False)
    return float(found.bias.sel(model="climatology", region="global").mean()), found.notices


def test_it_comes_from_training_times_wherever_they_are(tmp_path):
    times, states = times_from("2001-01-01", 60), red_noise(60)
    states[:20] += 10
    whole = make_store(tmp_path / "whole.zarr", times, states)
    late = make_store(tmp_path / "late.zarr", times[18:], states[18:])
    run = load(untrained_run(tmp_path / "run", whole))

    bias, notices = climatology_bias(run, whole)
    assert bias == pytest.approx(10, abs=0.2) and "Climatology is the training mean (" in notices
    # Emptied of its warmth, the store tells apart what is read from it and what the run recorded.
    make_store(whole.path, times, red_noise(60), overwrite=True)
    assert climatology_bias(run, late)[0] == pytest.approx(bias - 10, abs=1e-3)
    shutil.rmtree(whole.path)
    recorded, notices = climatology_bias(run, late)
    assert recorded == pytest.approx(bias, abs=1e-3) and "recorded in the run" in notices
