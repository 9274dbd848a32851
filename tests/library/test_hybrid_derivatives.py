"""Derivatives of a hybrid's trajectory, through its core and a user's own corrector."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pear_jax
from pear_jax import Config, CoreConfig, Fields, Forecast, InputError
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import HOUR
from pear_jax.grids import HealpixGrid
from pear_jax.models.hybrid import HybridConfig
from pear_jax.simulation.atmosphere import columns as air
from tests.families import Fading
from tests.library.plugins import Plain
from tests.toys import START, waves


class Stirring(pear_jax.Core, name="stirring"):
    traceable = True

    def advance(self, state):
        return state.at[1].add(3 * jnp.sin(state[2] / 4))


def hybrid(store, out, core, channels=3):
    config = Config(HybridConfig(Plain(outputs=channels), core), Forecast(increment=True))
    run = pear_jax.start_run(config, store, out)
    pear_jax.save_weights(run, pear_jax.new_model(run), 1)
    return pear_jax.load(run)


def check_derivatives(predictor, states, steps, nudge, tolerance):
    """Tangent and curvature against differences, and the adjoint against the tangent."""
    statistics, times = predictor.run.statistics, np.array([START])
    weights = np.random.default_rng(0).normal(size=states.shape).astype("f4")

    def measure(x):
        states = predictor.trajectory(statistics.denormalise(x), times, steps)
        return jnp.vdot(statistics.normalise(states[:, -1:]), weights)

    run = jax.jit(lambda x: jax.jvp(jax.value_and_grad(measure), [x], [nudge]))
    x, step = statistics.normalise(states), 0.03
    (_, gradient), (slope, curvature) = jax.device_get(run(x))
    ahead, behind = (jax.device_get(run(x + s * nudge)[0]) for s in (step, -step))
    assert np.vdot(gradient, nudge) == pytest.approx(float(slope), rel=1e-3)
    assert (ahead[0] - behind[0]) / (2 * step) == pytest.approx(float(slope), rel=tolerance)
    # The corrector is linear, so all curvature is the core's.
    difference = (ahead[1] - behind[1]) / (2 * step)
    assert np.std(curvature - difference) < tolerance * np.std(difference)


def test_a_hybrid_has_second_derivatives_through_its_core(wave_store, tmp_path):
    predictor, states = hybrid(wave_store, tmp_path / "r", CoreConfig("stirring")), waves([START])
    nudge = np.random.default_rng(1).normal(size=(1, *states.shape)).astype("f4")
    check_derivatives(predictor, states[None], 2, nudge, 0.01)


def test_a_core_outside_jax_runs_in_a_trajectory_and_refuses_a_derivative(wave_store, tmp_path):
    assert not Fading.traceable
    predictor = hybrid(wave_store, tmp_path / "run", CoreConfig("fading"))
    states, times = waves([START])[None], np.array([START])
    rolled = next(predictor.rollout(states, times, 1))
    np.testing.assert_allclose(predictor.trajectory(states, times, 1), rolled, 1e-5, 1e-3)
    with pytest.raises(InputError, match="not written in JAX"):
        jax.grad(lambda x: predictor.trajectory(x, times, 1).sum())(states)


@pytest.mark.slow
def test_a_hybrid_has_second_derivatives_through_dinosaur(tmp_path):
    grid, names = HealpixGrid(4), (air.GEOPOTENTIAL, air.TEMPERATURE, air.EASTWARD, air.NORTHWARD)
    fields, times = Fields((), names, (900, 500, 200)), START + HOUR * np.arange(4)
    heights = air.GAS_CONSTANT * 270 * np.log(1030 / np.array(fields.levels))
    resting = np.concatenate([heights, [270] * 3, [0] * 6])[:, None]
    sizes = np.repeat([300, 3, 10, 10], 3)[:, None]
    coarse = np.random.default_rng(2).normal(size=(5, fields.size, 48))
    smooth = pear_jax.grids.regridder(HealpixGrid(2), grid, "bilinear")(coarse).astype("f4")
    states = (resting + sizes * smooth[:4]).astype("f4")
    with write_store(tmp_path / "store", grid, fields) as writer:
        writer.append(times, states)
    core = CoreConfig(truncation=5, layers=3, time_step="1h")
    predictor = hybrid(tmp_path / "store", tmp_path / "run", core, fields.size)
    check_derivatives(predictor, states[None, :1], 1, smooth[None, 4:], 0.1)
