"""Each setting of the recipe does what it says, against a value worked out by hand."""

import dataclasses
import shutil

import jax
import numpy as np
import pytest

from pear_jax.data.store import Store
from pear_jax.forecasting.trained import load
from pear_jax.runs.config import Stage, Training
from pear_jax.runs.settings import override
from pear_jax.training.optimisers import unit_rate_optimiser
from pear_jax.training.plan import plan
from pear_jax.training.session import train
from pear_jax.training.tasks import task_for
from tests.toys import GRID, rows, tiny_config, write_waves

KERNEL = np.random.default_rng(0).normal(size=(16, 8)).astype("f4")


def updates(gradients, **recipe):
    """Of a kernel of ones, for each gradient in turn."""
    optimiser, weights = unit_rate_optimiser(Training(**recipe)), {"kernel": np.ones_like(KERNEL)}

    def step(state, gradient):
        return optimiser.update({"kernel": gradient}, state, weights)[::-1]

    def steps(gradients):
        return jax.lax.scan(step, optimiser.init(weights), gradients)[1]["kernel"]

    return np.asarray(jax.jit(steps)(np.stack(gradients)))


def test_adamw_follows_beta2_the_decay_and_the_clipped_gradient():
    unit = KERNEL / np.linalg.norm(KERNEL)
    found = updates([unit, 50 * unit], beta2=0.5, weight_decay=0.25, clip_norm=2.0)[1]
    # The gradients' norms are 1, and 2 after clipping.
    mean, square = (0.9 * 1 + 2) / 1.9, (0.5 * 1 + 4) / 1.5
    np.testing.assert_allclose(found, -np.sign(KERNEL) * mean / square**0.5 - 0.25, atol=1e-3)


def test_muon_evens_out_the_singular_values_of_a_gradient():
    left, _, right = np.linalg.svd(KERNEL, full_matrices=False)
    gradient = left * np.geomspace(1, 0.05, 8, dtype="f4") @ right
    (found,) = updates([gradient], optimiser="muon", weight_decay=0)
    # An orthogonal 16 x 8 matrix with the RMS of 0.2 has singular values of 0.8.
    np.testing.assert_allclose(-left.T @ found @ right.T, 0.8 * np.eye(8), atol=0.27)


def loss_of(model, run, store, stage, *changes):
    """The loss of the first example as it is in training, for a function in place of a network."""
    config = override(tiny_config("surface_weight=none"), changes)
    task = task_for(dataclasses.replace(run, config=config))
    samples = task.samples(Store.open(store), run.data.train, stage, False)
    batch = samples.load(np.array([0]), [np.random.default_rng(0)])
    keys = jax.random.split(jax.random.key(0), 1)
    return jax.jit(lambda batch: task.loss(model, batch, keys, stage, True))(batch).item()


def test_a_rollout_feeds_each_output_back_and_averages_its_steps(wave_run, wave_store):
    states = wave_run.statistics.normalise(Store.open(wave_store).read(range(4)))
    expected = np.mean([abs(0.5**step * states[0] - states[step]).mean() for step in (1, 2, 3)])
    found = loss_of(lambda s, u: (s / 2, u / 2), wave_run, wave_store, Stage(rollout=3))
    assert found == pytest.approx(expected, 1e-4)


def test_rotations_turn_inputs_and_targets_alike(wave_run, wave_store):
    east = (GRID.cell_longitudes % 360 < 45).astype("f4")

    def losses(model):
        changes = ("augment=[]", "augment=rotations")
        return [loss_of(model, wave_run, wave_store, Stage(loss="l2"), c) for c in changes]

    still, turned = losses(lambda surface, upper: (surface, upper))
    assert turned == pytest.approx(still, 1e-2)
    still, turned = losses(lambda surface, upper: (east * surface, east * upper))
    assert turned != pytest.approx(still, 1e-2)


@pytest.mark.slow
def test_the_average_takes_in_each_steps_weights(wave_run, wave_store, tmp_path):
    path = shutil.copytree(wave_run.path, tmp_path / "run")
    run = train(override(wave_run.config, ["steps=61"]), wave_store, path)
    before = wave_run.checkpoints.read_weights("latest")
    after = run.checkpoints.read_latest("model", "training")[1]
    decay = min(0.9, 60 / 70)
    for name, average in after["model"].items():
        expected = decay * before[name] + (1 - decay) * after["training"][f"weights/{name}"]
        np.testing.assert_allclose(average, expected, atol=1e-6)


@pytest.mark.slow
def test_accumulation_holds_a_part_of_the_batch_at_a_time(wave_store):
    whole, parts = (
        plan(tiny_config("batch_size=16", f"accumulate={count}"), wave_store) for count in (1, 4)
    )
    assert parts.temporary_bytes < 0.5 * whole.temporary_bytes


@pytest.mark.slow
def test_the_validation_loss_counts_each_sample_once(tmp_path):
    """Three samples of unlike errors, in a batch of four."""
    path = write_waves(tmp_path / "waves.zarr", change=lambda states: states[39, 1:].fill(100))
    run, store = train(tiny_config("steps=2"), path, tmp_path / "run"), Store.open(path)
    (forecasts,) = load(run).rollout(store.read([36, 37, 38])[:, None], store.times[36:39], 1)
    errors = abs(forecasts[:, 0] - store.read([37, 38, 39])) / run.statistics.scale[:, None]
    expected = errors.mean(axis=(0, 2)) @ [0.25, 0.5, 0.5]
    assert rows(run.path)[-1]["valid_loss"] == pytest.approx(expected, 1e-4)
