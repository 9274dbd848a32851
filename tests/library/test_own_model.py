"""A user's own model, loss and optimiser on the one road."""

import dataclasses
import json
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
from flax import nnx

import pear_jax
from pear_jax import InputError, Training, load_config
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.models.families import family_config, family_name
from pear_jax.models.pear import PearConfig
from pear_jax.runs.settings import to_toml
from pear_jax.runs.weights import weights_of
from pear_jax.training.losses import channel_weights
from tests.library import plugins
from tests.library.plugins import Plain, Quartic, plain
from tests.toys import finish, losses, start_python


@pytest.fixture(scope="module")
def run(wave_store, tmp_path_factory):
    return pear_jax.train(
        plain("optimiser=descent"), wave_store, tmp_path_factory.mktemp("r") / "r"
    )


def test_a_plain_module_with_dropout_resumes_exactly(run, wave_store, tmp_path):
    pear_jax.train(plain("optimiser=descent", "steps=3"), wave_store, tmp_path / "run")
    resumed = pear_jax.train(plain("optimiser=descent"), wave_store, tmp_path / "run")
    assert losses(resumed.path) == losses(run.path)
    np.testing.assert_equal(weights(resumed), weights(run))


def weights(run):
    return {name: np.asarray(array) for name, array in weights_of(run.model()).items()}


def test_dropout_draws_anew_at_each_step_and_is_off_in_use(run, wave_store, tmp_path):
    # One sample, and weights that stand still: only dropout can change the loss.
    still = plain("learning_rate=0", "batch_size=1", "steps=3")
    pair = "2020-01-01T00/2020-01-01T06"
    assert len(set(losses(pear_jax.train(still, wave_store, tmp_path / "r", train=pair).path))) == 3

    store, learned = pear_jax.Store.open(wave_store), weights(run)
    x = run.statistics.normalise(store.read([5]))[0].T * learned["network/gain"]
    by_hand = (x @ learned["network/linear/kernel"] + learned["network/linear/bias"]).T
    forecast = next(pear_jax.load(run).rollout(store.read([5])[None], store.times[5:6], 1))
    np.testing.assert_allclose(run.statistics.normalise(forecast[0, 0]), by_hand, atol=1e-4)


def test_own_loss_optimiser_and_variable_weights_give_the_step_by_hand(wave_store, tmp_path):
    changes = "dropout=0", "steps=1", "surface_weight=none", "variable_weights.msl=5"
    config = plain("loss=quartic", "optimiser=descent", *changes)
    run = pear_jax.train(config, wave_store, tmp_path / "run")
    (batch,) = pear_jax.normalised_batches(run, wave_store)
    start = {name: np.asarray(x) for name, x in weights_of(pear_jax.new_model(run)).items()}
    x = batch["history"][:, 0].swapaxes(1, 2) * start["network/gain"]
    miss = x @ start["network/linear/kernel"] - batch["targets"][:, 0].swapaxes(1, 2)
    shares = np.array([5, 1, 1]) / 3
    assert losses(run.path) == pytest.approx([(miss**4).mean((0, 1)) @ shares], rel=1e-5)
    gradient = shares * (x[..., None] * 4 * miss[..., None, :] ** 3).mean((0, 1))
    change = weights(run)["network/linear/kernel"] - start["network/linear/kernel"]
    np.testing.assert_allclose(change, -1e-2 * gradient, rtol=1e-3, atol=1e-6)
    assert np.abs(change).max() > 1e-3


def test_variable_weights_survive_toml_and_name_known_variables(tmp_path):
    config = load_config("pear_small", "variable_weights.t2m=2", "training.variable_weights.z=0")
    (tmp_path / "c.toml").write_text(to_toml(config))
    assert load_config(tmp_path / "c.toml") == config and hash(config)
    factors = channel_weights(PEAR_FIELDS, config.training) / channel_weights(
        PEAR_FIELDS, Training()
    )
    assert factors.tolist() == [1, 1, 1, 2, *[0] * 13, *[1] * 52]
    for weights, message in (({"rain": 1}, "no trained variable"), ({"z": 1, "Z": 2}, "twice")):
        with pytest.raises(InputError, match=message):
            channel_weights(PEAR_FIELDS, Training(variable_weights=weights))


def test_a_run_names_the_class_that_it_needs(run, tmp_path):
    record = shutil.copytree(run.path, tmp_path / "run") / "run.json"
    assert list(json.loads(record.read_text())["classes"]) == ["plain"]
    record.write_text(record.read_text().replace('"plain"', '"absent"'))
    with pytest.raises(InputError, match=r"needs the model family 'absent' \(.*plugins\.Plain"):
        pear_jax.load(tmp_path / "run")


def test_a_run_forecasts_without_its_loss_and_optimiser(run, tmp_path):
    record = shutil.copytree(run.path, tmp_path / "run") / "run.json"
    record.write_text(record.read_text().replace("descent", "gone").replace('"l1"', '"lost"'))
    assert pear_jax.load(tmp_path / "run").run.config.training.loss == "lost"


def test_an_installed_class_needs_no_name(tmp_path, monkeypatch):
    source = "import pear_jax\nclass Packaged(pear_jax.ModelConfig):\n    build = None\n"
    (tmp_path / "packaged.py").write_text(source)
    (record := tmp_path / "packaged-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: packaged\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[pear_jax.models]\nboxed = packaged:Packaged\n")
    monkeypatch.syspath_prepend(tmp_path)
    from packaged import Packaged

    assert family_name(Packaged()) == "boxed" and family_config("boxed") is Packaged


def unusable_configs():
    @dataclass(frozen=True)
    class Namesake(PearConfig):
        pass

    Namesake.__name__ = Namesake.__qualname__ = "PearConfig"

    class Undecorated(Plain, name="undecorated"):
        depth: int = 2

    @dataclass(frozen=True)
    class WithFunction(Plain, name="with_function"):
        activation: object = nnx.relu

    @dataclass(frozen=True)
    class Bare(Plain, name="bare"):
        def build(self, signature, rngs):
            return nnx.Dict(nothing=nnx.Linear(1, 1, rngs=rngs)).get

    return [
        (Namesake(), "PearConfig is not a registered model family"),
        (Undecorated(), "not a dataclass"),
        (WithFunction(), "cannot record"),
        (Bare(), "returns a method"),
        (Plain(outputs=1), r"Network returns the shape \(1, 768, 1\)"),
        (Plain(batch_norm=True), "batch statistics"),
    ]


@pytest.mark.parametrize(("model", "message"), unusable_configs())
def test_an_unusable_model_is_refused_before_anything_is_written(
    model, message, wave_store, tmp_path
):
    with pytest.raises(InputError, match=message):
        pear_jax.train(dataclasses.replace(plain(), model=model), wave_store, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_name_is_never_taken_over_in_silence():
    with pytest.raises(InputError, match="built in"):
        type("Mine", (Plain,), {}, name="pear")
    with pytest.raises(InputError, match="built in"):
        type("Mine", (Quartic,), {}, name="l1")
    first, second = (type("Mine", (Plain,), {}, name="twice") for _ in range(2))
    assert family_name(second()) == "twice"
    with pytest.raises(InputError, match="a later class"):
        family_name(first())


@pytest.mark.slow
def test_dropout_gives_the_same_losses_on_two_devices(run, wave_store, tmp_path, monkeypatch):
    (tmp_path / "c.toml").write_text(to_toml(plain("optimiser=descent")))
    monkeypatch.setenv("PEAR_PLUGINS", plugins.__file__)
    flags = "--config", tmp_path / "c.toml", "--data", wave_store, "--out", tmp_path / "run"
    assert "Devices: 2" in finish(start_python("-m", "pear_jax", "train", *flags, devices=2))
    assert losses(tmp_path / "run") == pytest.approx(losses(run.path), rel=1e-5)
