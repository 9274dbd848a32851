"""A user's own loop, derivatives of a forecast, and the equivariance of any function."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import pear_jax
from pear_jax import InputError
from pear_jax.training.health import problems
from tests.library.plugins import plain
from tests.toys import GRID, losses

CHANGES = (
    "dropout=0", "history=2", "forcings=solar", "augment=quarter_turns,mirror", "loss=l2",
    "surface_weight=none", "optimiser=descent",
)  # fmt: skip


def test_an_own_loop_learns_what_train_does(wave_store, tmp_path):
    ours = pear_jax.train(plain(*CHANGES), wave_store, tmp_path / "ours")
    run = pear_jax.start_run(plain(*CHANGES), wave_store, tmp_path / "own")
    model, stepper = pear_jax.new_model(run), pear_jax.stepper_for(run)
    optimiser, seen = nnx.Optimizer(model, optax.sgd(1e-2, momentum=0.5), wrt=nnx.Param), []

    def error(model, batch):
        forecast = stepper(model, batch["history"], batch["forcings"][:, 0], training=True)
        return jnp.square(forecast - batch["targets"][:, 0]).mean()

    @nnx.jit
    def update(model, optimiser, batch):
        loss, gradients = nnx.value_and_grad(error)(model, batch)
        optimiser.update(model, gradients)
        return loss

    for steps in (2, range(2, 6)):
        for batch in pear_jax.normalised_batches(run, wave_store, steps):
            seen.append(float(update(model, optimiser, batch)))
    assert seen == pytest.approx(losses(ours.path), rel=1e-5)

    pear_jax.save_weights(run, model, step=3)
    assert not list(problems(run))
    pear_jax.save_weights(run, model, step=6)
    rmse = pear_jax.evaluate([ours, run.path], wave_store, lead="6h")["rmse"]
    np.testing.assert_allclose(rmse.sel(model="own"), rmse.sel(model="ours"), rtol=1e-4)
    with pytest.raises(InputError, match="init_from"):
        pear_jax.train(plain(*CHANGES, "steps=9"), wave_store, run.path)
    with pytest.raises(InputError, match="has reached step 6"):
        pear_jax.save_weights(run, model, step=5)
    with pytest.raises(InputError, match="does not fit"):
        pear_jax.save_weights(run, nnx.Linear(1, 1, rngs=nnx.Rngs(0)), step=7)
    with pytest.raises(InputError, match="--overwrite"):
        pear_jax.start_run(plain(), wave_store, run.path)


def test_validation_batches_hold_each_held_out_sample_once(wave_store, tmp_path):
    run = pear_jax.start_run(plain(*CHANGES), wave_store, tmp_path / "r", valid="2020-01-09/2021")
    batches = list(pear_jax.normalised_batches(run, wave_store, rollout=2, validation=True))
    assert [len(batch["targets"]) for batch in batches] == [2, 2, 1]
    store = pear_jax.Store.open(wave_store)
    last = run.statistics.normalise(store.read(range(store.index("2020-01-09T18"), 40)))
    np.testing.assert_array_equal(np.concatenate([b["targets"][:, 1] for b in batches]), last)


@pytest.mark.slow
def test_a_trajectory_is_the_rollout_and_has_its_derivatives(wave_run, wave_store):
    predictor, store = pear_jax.load(wave_run), pear_jax.Store.open(wave_store)
    states, times = store.read([4, 5])[None], store.times[5:6]

    def rolled(states):
        return np.stack(list(predictor.rollout(states, times, 2, members=2, seed=3)), 1)[:, :, 1]

    def traced(states):
        with pear_jax.use_backend("einsum"):
            return predictor.trajectory(states, times, 2, member=1, seed=3)

    scale = wave_run.statistics.scale[:, None]
    nudge = (scale * np.random.default_rng(0).normal(size=states.shape)).astype("f4")
    value, tangent = jax.jvp(traced, [states], [nudge])
    np.testing.assert_allclose(value / scale, rolled(states) / scale, atol=1e-4)
    difference = (rolled(states + 0.01 * nudge) - rolled(states - 0.01 * nudge)) / 0.02
    assert np.std((tangent - difference) / scale) < 0.02 * np.std(tangent / scale)

    weights = np.random.default_rng(1).normal(size=value.shape).astype("f4") / scale
    (adjoint,) = jax.vjp(traced, states)[1](weights)
    assert np.vdot(adjoint, nudge) == pytest.approx(np.vdot(weights, tangent), rel=1e-3)


def test_the_equivariance_error_of_a_function_has_its_analytic_value():
    north, east = np.radians(GRID.cell_latitudes), np.radians(GRID.cell_longitudes)
    wave, angles = np.cos(north) * np.cos(east), np.array([30, 90, 180])

    def function(tokens):
        return {"fixed": tokens + wave[:, None], "pooled": tokens.reshape(-1, 4, 2).max(axis=1)}

    tokens = np.random.default_rng(0).normal(size=(GRID.size, 2)).astype("f4")
    errors = pear_jax.equivariance_error(function, tokens, angles, axis=-2)
    # The wave has a mean square of 1/3, and differs from itself turned by 2 sin(angle / 2) of it.
    expected = 2 * np.sin(np.radians(angles) / 2) / np.sqrt(3)
    np.testing.assert_allclose(errors["fixed"], np.tile(expected, (2, 1)).T, rtol=2e-3)
    assert errors["pooled"][0].min() > 0.1 and not errors["pooled"][1:].any()
    with pytest.raises(InputError, match="axis -1"):
        pear_jax.equivariance_error(function, tokens, angles)


def test_the_stepper_sets_the_mode_of_dropout_and_batch_statistics(wave_store, tmp_path):
    run = pear_jax.start_run(plain("batch_norm=true"), wave_store, tmp_path / "run")
    model, stepper = pear_jax.new_model(run), pear_jax.stepper_for(run)
    (batch,) = pear_jax.normalised_batches(run.path, wave_store, 1)
    inputs = batch["history"] + 1, batch["forcings"][:, 0]
    np.testing.assert_array_equal(stepper(model, *inputs), stepper(model, *inputs))
    pear_jax.save_weights(run, model, jnp.int32(1))

    reopened, keys = run.model(), jax.random.split(jax.random.key(0))
    assert not reopened.network.norm.mean[...].any()
    first, second = (stepper(reopened, *inputs, keys, training=True) for _ in range(2))
    assert reopened.network.norm.mean[...].all() and (first != second).any()

    history, forcings = inputs
    for message, arguments in {
        r"`history` .*time=1, channel=3": (history[:, 0], forcings),
        r"`forcings` has shape \(2, 1, 0, 768\)": (history, batch["forcings"]),
        r"jax.random.split\(key, 2\)": (history, forcings, keys[0]),
    }.items():
        with pytest.raises(InputError, match=message):
            stepper(model, *arguments)


def test_saving_weights_spares_a_run_that_train_made(wave_run, tmp_path):
    copy = pear_jax.Run.open(shutil.copytree(wave_run.path, tmp_path / "run"))
    with pytest.raises(InputError, match="init_from"):
        pear_jax.save_weights(copy, copy.model(), 60)
    assert copy.checkpoints.can_resume()


def test_a_trajectory_takes_times_in_seconds(wave_run):
    with pytest.raises(InputError, match="seconds since 1970"):
        pear_jax.load(wave_run).trajectory(np.zeros((1, 2, 3, GRID.size)), ["2020-01-05"], 1)
