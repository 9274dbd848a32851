"""The hybrid cycle from training to scores, around a core in plain NumPy."""

import dataclasses
import shutil
import signal

import jax
import numpy as np
import pytest

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import HOUR
from pear_jax.errors import InputError
from pear_jax.forecasting.cores.interface import Core
from pear_jax.forecasting.from_files import forecast
from pear_jax.forecasting.trained import load
from pear_jax.grids import LatLonGrid
from pear_jax.models.hybrid import CoreConfig, HybridConfig
from pear_jax.runs.config import Stage
from pear_jax.runs.settings import override
from pear_jax.training.session import train
from pear_jax.training.tasks.hybrid import CACHE, CACHE_FOLDER, HybridTask
from pear_jax.verification.evaluate import evaluate
from tests.toys import START, losses, tiny_config, waves

pytestmark = pytest.mark.slow
PRESSURE = "mean_sea_level_pressure"


class Drift(Core, name="drift"):
    """Moves the pressure east by 15 degrees a step, where the truth moves by 10."""

    needs = (PRESSURE,)
    calls = 0

    def __init__(self, config, grid, fields, step, ground):
        super().__init__(config, LatLonGrid.equiangular(6, 24), Fields((PRESSURE,)), step, ground)

    def advance(self, state):
        assert type(state) is np.ndarray
        Drift.calls += 1
        state[:] = np.roll(state.reshape(self.grid.shape), 1, axis=1).ravel()
        return state


def hybrid_config(*changes):
    config = tiny_config("increment=true", "valid_samples=0", *changes)
    return dataclasses.replace(config, model=HybridConfig(config.model, CoreConfig(name="drift")))


@pytest.fixture(scope="module")
def trained(wave_store, tmp_path_factory):
    config = hybrid_config("steps=62", "rematerialise=true")
    stages = (Stage(share=60), Stage(share=2, rollout=2, learning_rate=1e-5))
    config = dataclasses.replace(
        config, training=dataclasses.replace(config.training, stages=stages)
    )
    Drift.calls = 0
    return train(config, wave_store, tmp_path_factory.mktemp("hybrid") / "hybrid"), Drift.calls


def cached(run):
    return {path.name: path.read_bytes() for path in run.glob(f"{CACHE_FOLDER}/*/*")}


def one_step_samples(run, store):
    return HybridTask(run).samples(Store.open(store), run.data.train, Stage(), training=True)


def two_steps(predictor):
    states = waves([START])[:, None, : predictor.fields.size]
    return np.stack(list(predictor.rollout(states, np.array([START]), 2)))[:, 0, 0, 0]


def test_the_core_runs_once_for_each_example_and_not_again_for_the_gradient(trained):
    run, calls = trained
    examples = len(cached(run.path))
    assert examples == 35
    assert calls == examples + 2 * 4 * 2


def test_the_hybrid_beats_its_core_which_is_scored_beside_it(trained, wave_store):
    scores = evaluate(trained[0], wave_store, lead="6h", maps=(), diagnostics=False)
    rmse = scores.rmse.sel(field=PRESSURE, region="global").squeeze()
    assert rmse.sel(model="hybrid") < 0.5 * rmse.sel(model="drift_core")
    assert rmse.sel(model="drift_core") < 0.6 * rmse.sel(model="persistence")


def test_full_trust_reproduces_the_core(trained):
    predictor, drifted = load(trained[0]), waves(START + 9 * HOUR * np.arange(1, 3))[:, 0]
    np.testing.assert_allclose(two_steps(predictor.baselines()[0]), drifted, atol=0.5)
    assert np.abs(two_steps(predictor) - drifted).max() > 100
    predictor.model.trust[...] += 50
    np.testing.assert_allclose(two_steps(predictor), drifted, atol=0.5)


def test_no_gradient_enters_the_core(trained):
    changes = load(trained[0]).stepper.core.traced_changes
    states = np.random.default_rng(0).normal(size=(1, 1, 6 * 24)).astype(np.float32)
    value, gradient = jax.value_and_grad(lambda x: (changes(x) ** 2).sum())(states)
    assert value > 0
    assert not gradient.any()


def test_a_core_that_blows_up_is_named_with_its_time_and_nothing_is_written(
    trained, wave_store, tmp_path, monkeypatch
):
    monkeypatch.setattr(Drift, "advance", lambda self, state: state * np.inf)
    with pytest.raises(FloatingPointError, match="drift_core blew up between 2020-01-02T00:00"):
        forecast(trained[0], wave_store, tmp_path / "forecast.nc", start="2020-01-02T00", lead="1d")
    assert not list(tmp_path.iterdir())
    with pytest.raises(FloatingPointError, match="drift_core blew up between 2020-01-01T00:00"):
        train(hybrid_config("steps=20"), wave_store, tmp_path / "run")
    # Too few steps for a cache, so the core fails inside the compiled step.
    with pytest.raises(FloatingPointError, match="drift_core blew up between 2020-01-"):
        train(hybrid_config("steps=1"), wave_store, tmp_path / "uncached")


def test_a_cache_is_reused_but_not_by_another_core(trained, wave_store, tmp_path):
    run, calls = dataclasses.replace(trained[0], path=tmp_path), []
    for layers in (17, 17, 8):
        config, Drift.calls = override(run.config, {"model.core.layers": layers}), 0
        one_step_samples(dataclasses.replace(run, config=config), wave_store)
        calls.append(Drift.calls)
    assert calls == [35, 0, 35]
    assert len(list((tmp_path / CACHE_FOLDER).iterdir())) == 1


def test_sigterm_stops_the_cache_fill_and_the_same_command_goes_on(
    trained, wave_store, tmp_path, monkeypatch
):
    advance, Drift.calls = Drift.advance, 0

    def interrupted(self, state):
        if Drift.calls == 20:
            signal.raise_signal(signal.SIGTERM)
        return advance(self, state)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="143"):
        patch.setattr(Drift, "advance", interrupted)
        train(trained[0].config, wave_store, tmp_path)
    assert Drift.calls == 20
    kept = cached(tmp_path)
    assert kept
    assert kept.items() <= cached(trained[0].path).items()

    (next((tmp_path / CACHE_FOLDER).iterdir()) / ".left_by_a_kill.partial").touch()
    train(override(trained[0].config, ["steps=12"]), wave_store, tmp_path)
    assert Drift.calls == 20 + 35 - len(kept)
    assert cached(tmp_path) == cached(trained[0].path)


def test_a_cache_over_its_budget_is_left_out_and_changes_only_rounding(wave_store, tmp_path):
    # The changes take 35 x 144 x 4 bytes.
    for name, budget in (("cached", 2.1e-5), ("live", 2e-5)):
        config = hybrid_config("steps=10", "loss=l2", f"core_cache_gigabytes={budget}")
        train(config, wave_store, tmp_path / name)
    assert [len(cached(tmp_path / name)) for name in ("cached", "live")] == [35, 0]
    np.testing.assert_allclose(losses(tmp_path / "live"), losses(tmp_path / "cached"), rtol=1e-4)


def test_a_cache_that_is_a_store_still_serves_whatever_its_size(trained, wave_store, tmp_path):
    config = override(trained[0].config, ["core_cache_gigabytes=0"])
    run = dataclasses.replace(trained[0], path=tmp_path, config=config)
    task, samples = HybridTask(run), one_step_samples(trained[0], wave_store)
    everything = np.arange(35), [np.random.default_rng(0)] * 35
    changes = samples.load(*everything)["core_change"]
    core, attrs = task.stepper.core, {"made_from": task._cache_identity(samples.times)}
    with write_store(tmp_path / CACHE, core.core.grid, core.fields, attrs=attrs) as writer:
        writer.append(samples.times, changes[:, 0])
    Drift.calls = 0
    np.testing.assert_array_equal(
        one_step_samples(run, wave_store).load(*everything)["core_change"], changes
    )
    assert Drift.calls == 0


def test_a_damaged_entry_of_the_cache_is_named(trained, wave_store, tmp_path):
    run = dataclasses.replace(trained[0], path=shutil.copytree(trained[0].path, tmp_path / "run"))
    entry = next(run.path.glob(f"{CACHE_FOLDER}/*/{START}.npy"))
    entry.write_bytes(entry.read_bytes()[:-1])
    with pytest.raises(InputError, match=f"{START}.npy is missing or cut short"):
        one_step_samples(run, wave_store).load(np.array([0]), [np.random.default_rng(0)])


@pytest.mark.parametrize("change", ["increment=false", "augment=mirror"])
def test_settings_that_do_not_suit_a_core_are_refused(change, wave_store, tmp_path):
    with pytest.raises(InputError, match=change.partition("=")[0]):
        train(hybrid_config(change), wave_store, tmp_path / "run")
