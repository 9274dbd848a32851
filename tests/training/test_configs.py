import pytest

from pear_jax.errors import InputError
from pear_jax.models.pear import PearConfig
from pear_jax.runs.config import Stage
from pear_jax.runs.settings import to_toml
from pear_jax.training.configs import load_config, named_configs


def test_every_named_config_survives_toml(tmp_path):
    for name, config in named_configs().items():
        (tmp_path / "config.toml").write_text(to_toml(config), encoding="utf-8")
        assert load_config(tmp_path / "config.toml") == config, name
        assert config.description, name


def test_the_published_recipe():
    config = load_config("pear_nside64")
    recipe = config.training
    assert (config.model, config.forecast.step) == (PearConfig(), "24h")
    assert (recipe.learning_rate, recipe.weight_decay, recipe.schedule) == (5e-4, 3e-6, "constant")
    assert (recipe.loss, recipe.batch_size, recipe.epochs, recipe.clip_norm) == ("l1", 1, 200, None)


def test_set_reads_each_type():
    config = load_config(
        "pear_small",
        "model.depths=1,2,3",
        "learning-rate=1e-3",
        "steps=1e4",
        "increment=True",
        "forcings=[solar,clock]",
        "levels=500",
        "init_from=2024",
        "forecast.step=none",
        "stages=[{share=3}, {rollout=2}]",
        "stages.1.loss=l2",
    )
    assert (config.model.depths, config.levels) == ((1, 2, 3), (500,))
    assert (config.training.learning_rate, config.training.steps) == (1e-3, 10_000)
    assert (config.forecast.increment, config.forecast.forcings) == (True, ("solar", "clock"))
    assert (config.training.init_from, config.forecast.step) == ("2024", None)
    assert config.training.stages == (Stage(3), Stage(rollout=2, loss="l2"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_changes_a_named_config(tmp_path, encoding):
    path = tmp_path / "mine.toml"
    path.write_text('base = "pear_small"\r\n[training]\r\nseed = 7 # é\r\n', encoding, newline="")
    assert load_config(path) == load_config("pear_small", "seed=7")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("pear_smal",), "Did you mean pear_small"),
        (("missing.toml",), "does not exist"),
        (("pear_small", "training.lerning_rate=1"), "Did you mean training.learning_rate"),
        (("pear_small", "lerning_rate=1"), "training.learning_rate"),
        (("pear_small", "loss=l3"), "l1"),
        (("pear_small", "steps=many"), "whole number"),
        (("pear_small", "steps=0"), "1 or more"),
        (("pear_small", "learning_rate=nan"), "0 or more"),
        (("pear_small", "model.depths=1,2"), "3 values"),
        (("pear_small", "model.window=32"), "power of 4"),
        (("pear_small", "seed"), "key=value"),
    ],
)
def test_mistakes_get_their_fix(arguments, message):
    with pytest.raises(InputError, match=message):
        load_config(*arguments)
