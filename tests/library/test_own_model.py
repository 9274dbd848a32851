"""A user's own model, loss and optimiser on the one road."""

import dataclasses
import json
import shutil
from dataclasses import dataclass

import numpy as np
import optax
import pytest
from flax import nnx

import pear_jax
from pear_jax import Config, InputError, Training, load_config
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.layers import split_children
from pear_jax.models.families import family_config, family_name
from pear_jax.models.hybrid import CoreConfig, HybridConfig
from pear_jax.models.pear import PearConfig
from pear_jax.runs.settings import to_toml
from pear_jax.runs.weights import weights_of
from pear_jax.training.losses import channel_weights
from tests import families  # noqa: F401 - It defines the core `fading`.
from tests.library import plugins
from tests.library.plugins import Plain, Quartic, plain
from tests.toys import GRID, finish, losses, start_python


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


def test_channels_last_puts_the_newest_state_first_and_added_inputs_last():
    seen = []

    class Copy(nnx.Module):
        def __call__(self, x, key):
            seen.extend([x[0, 0].tolist(), key])
            return x[..., :3]

    # Two times of one surface variable and of one on two levels, and a forcing.
    model = pear_jax.ChannelsLast(Copy(), pear_jax.Signature(GRID, 2, 3, 2, 1, 1))
    surface = np.array([0, 1, 2]).reshape(1, 3, 1) * np.ones(GRID.size)
    upper = np.array([3, 4, 5, 6]).reshape(1, 2, 2, 1) * np.ones(GRID.size)
    copied = model(surface, upper, "key")
    assert seen == [[0, 3, 4, 5, 6, 1, 2], "key"]
    np.testing.assert_equal(list(map(np.asarray, copied)), [surface[:, :1], upper[:, :1]])


@dataclass(frozen=True)
class Pooled(pear_jax.ModelConfig, name="pooled"):
    """Reads four cells side by side, so its rows for one input lie apart."""

    def build(self, signature, rngs):
        linear = nnx.Linear(4 * signature.channels_in, 4 * signature.channels_out, rngs=rngs)
        steps = lambda x: x.reshape(len(x), GRID.size // 4, -1), linear, split_children
        return pear_jax.ChannelsLast(nnx.Sequential(*steps), signature)


def untrained(config, store, out):
    run = pear_jax.start_run(config, store, out)
    pear_jax.save_weights(run, pear_jax.new_model(run), 1)
    return run


def test_init_from_adds_inputs_only_where_the_forecast_stays_the_same(wave_store, tmp_path):
    parent = untrained(plain(), wave_store, tmp_path / "parent")
    changes = "forcings=latitude", f"init_from={parent.path}"
    child = untrained(plain(*changes, "dropout=0.1"), wave_store, tmp_path / "child")
    history = np.random.default_rng(0).normal(size=(1, 1, 3, GRID.size)).astype("f4")
    before, after = (
        pear_jax.stepper_for(run)(run.model(), history, np.zeros((1, count, GRID.size)))
        for run, count in ((parent, 0), (child, 2))
    )
    np.testing.assert_allclose(after, before, atol=1e-5)

    pooled = untrained(plain("model.family=pooled"), wave_store, tmp_path / "pooled")
    config = plain("model.family=pooled", "noise=1", f"init_from={pooled.path}")
    with pytest.raises(InputError, match="would not forecast as they did"):
        pear_jax.train(config, wave_store, tmp_path / "scrambled")


def test_an_edited_class_is_named_when_its_weights_no_longer_fit(
    run, wave_store, tmp_path, monkeypatch
):
    def build(self, signature, rngs):
        return pear_jax.ChannelsLast(nnx.Linear(3, 3, rngs=rngs), signature)

    monkeypatch.setattr(Plain, "build", build)
    copy, message = shutil.copytree(run.path, tmp_path / "r"), r"network/bias.*\n.*plugins\.Plain"
    with pytest.raises(InputError, match=message):
        pear_jax.load(copy)
    with pytest.raises(InputError, match=message):
        pear_jax.train(plain("optimiser=descent", "steps=9"), wave_store, copy)


class Noisy(pear_jax.Optimiser, name="noisy"):
    def build(self, learning_rate, training):
        return optax.noisy_sgd(learning_rate, key=0)


@pytest.mark.slow
def test_an_optimiser_with_a_random_key_resumes_exactly(wave_store, tmp_path):
    whole = pear_jax.train(plain("optimiser=noisy"), wave_store, tmp_path / "whole")
    pear_jax.train(plain("optimiser=noisy", "steps=3"), wave_store, tmp_path / "resumed")
    resumed = pear_jax.train(plain("optimiser=noisy"), wave_store, tmp_path / "resumed")
    np.testing.assert_equal(weights(resumed), weights(whole))


class Averaged(pear_jax.Loss, name="averaged"):
    def __call__(self, forecast, target, grid):
        return abs(forecast - target).mean()


SLIPS = {
    r"averaged returns an array of shape \(\)": lambda: plain("loss=averaged"),
    r"model=Plain\(\)": lambda: Config(Plain),
    "`model` is a Linear": lambda: Config(nnx.Linear(1, 1, rngs=nnx.Rngs(0))),
    "`forecast` is a Training": lambda: Config(Plain(), Training()),
    r"Pass Config\(Plain": Plain,
    "class Mine.Loss": lambda: Training(loss=Quartic()),
    "class Mine.Optimiser": lambda: Training(optimiser=optax.adam(1e-3)),
    "no training.schedule 'linear'": lambda: Config(Plain(), training=Training(schedule="linear")),
    "no forecast.forcings 'sun'": lambda: Config(Plain(), pear_jax.Forecast(forcings=("sun",))),
    "cannot record the training": lambda: Config(Plain(), training=Training(seed=np.int64(1))),
    "Network returns the shape": lambda: load_config(
        Config(HybridConfig(Plain(outputs=1), CoreConfig("fading"))), "increment=true"
    ),
}


@pytest.mark.parametrize("message", SLIPS, ids=range(len(SLIPS)))
def test_a_slip_in_a_config_is_named_before_anything_is_written(message, wave_store, tmp_path):
    with pytest.raises(InputError, match=message):
        pear_jax.train(SLIPS[message](), wave_store, tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_an_ensemble_starts_from_an_own_model_and_resumes(run, wave_store, tmp_path):
    changes = "noise=2", "loss=crps", "stages.0.rollout=2", f"init_from={run.path}"
    whole = pear_jax.train(plain(*changes), wave_store, tmp_path / "whole")
    pear_jax.train(plain(*changes, "steps=3"), wave_store, tmp_path / "resumed")
    resumed = pear_jax.train(plain(*changes), wave_store, tmp_path / "resumed")
    assert losses(resumed.path) == losses(whole.path)
    scores = pear_jax.evaluate(resumed, wave_store, lead="6h", members=3, diagnostics=False)
    assert (scores["spread"].sel(model="resumed") > 0).all()
