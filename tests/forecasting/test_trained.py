"""What a run is told at each step of a rollout: the time, and its noise."""

import numpy as np
import pytest
import xarray as xr

from pear_jax.errors import InputError
from pear_jax.forecasting.from_files import forecast
from pear_jax.forecasting.trained import load
from tests.verification.untrained import untrained_run
from tests.verification.worlds import STEP, make_store, red_noise, times_from

TIMES, STATE = times_from("2001-01-01", 24), red_noise(1)[0]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return make_store(tmp_path_factory.mktemp("data") / "s.zarr", TIMES, red_noise(24))


@pytest.fixture(scope="module")
def sunlit(store, tmp_path_factory):
    return load(untrained_run(tmp_path_factory.mktemp("run"), store, forcings=["solar"]))


def steps(predictor, state, time, count=1):
    return [each[0, 0] for each in predictor.rollout(state[None, None], np.array([time]), count)]


def test_the_sun_moves_on_with_each_step(sunlit):
    first, second = steps(sunlit, STATE, TIMES[0], 2)
    np.testing.assert_allclose(steps(sunlit, first, TIMES[0] + STEP)[0], second, atol=1e-3)
    assert np.abs(steps(sunlit, first, TIMES[0])[0] - second).max() > 0.01


def test_noise_is_new_at_each_step_and_each_start(store, tmp_path):
    noisy = load(untrained_run(tmp_path / "run", store, noise=1))
    first, second = steps(noisy, STATE, TIMES[0], 2)
    assert np.abs(steps(noisy, first, TIMES[0])[0] - second).max() > 0.01
    assert np.abs(steps(noisy, STATE, TIMES[1])[0] - first).max() > 0.01


def test_another_calendar_is_refused_and_simulated_states_mark_the_forecast(sunlit, tmp_path):
    other = make_store(tmp_path / "a.zarr", TIMES[:1], [STATE], calendar="360_day")
    with pytest.raises(InputError, match="has the 360_day calendar"):
        forecast(sunlit.run.path, other.path, tmp_path / "out.nc")
    states = xr.open_zarr(sunlit.run.data.store)
    assert "simulated" not in sunlit(states).attrs
    assert sunlit(states.assign_attrs(simulated="true")).simulated == "true"
