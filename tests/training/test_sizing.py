import shutil

import numpy as np
import pytest

from pear_jax.errors import InputError
from pear_jax.training.configs import load_config
from pear_jax.training.session import train
from pear_jax.training.sizing import sized
from tests.toys import rows


def laptop(*changes, nside=32, fields=2, times=248):
    return sized(load_config("laptop", *changes), 12 * nside**2, fields, times)


def test_larger_stores_get_wider_networks_fewer_steps_and_less_regularisation():
    winter, finer, richer = laptop(), laptop(nside=64), laptop(fields=69)
    assert winter.training.steps > max(finer.training.steps, richer.training.steps)
    assert winter.model.widths == finer.model.widths < richer.model.widths
    longer, decades = laptop(times=1460), laptop(times=58_440)
    assert winter.model.dropout > longer.model.dropout > decades.model.dropout == 0
    assert winter.training.reversal > longer.training.reversal > decades.training.reversal == 0
    assert winter.from_store == ()


def test_what_the_user_sets_stands(tmp_path):
    config = laptop("steps=7", "dropout=0.1", "history=1", fields=69)
    assert (config.training.steps, config.model.dropout, config.forecast.history) == (7, 0.1, 1)
    assert config.model.widths == laptop(fields=69).model.widths
    assert laptop("widths=8,8,8", fields=69).model.widths == (8, 8, 8)
    assert laptop("epochs=3").training.steps is None
    assert laptop("model.family=pear_plus").model == load_config("pear_plus_nside64").model
    (tmp_path / "mine.toml").write_text('base = "laptop"\n[forecast]\nhistory = 4')
    assert sized(load_config(tmp_path / "mine.toml"), 3072, 69, 99).forecast.history == 4


def test_a_larger_batch_takes_fewer_steps():
    assert laptop("batch_size=4").training.steps == pytest.approx(laptop().training.steps / 4, 0.01)


def test_other_configs_are_left_alone_and_unknown_keys_refused():
    assert sized(config := load_config("pear_plus_small"), 3072, 69, 99) is config
    with pytest.raises(InputError, match="from_store"):
        laptop("from_store=training.seed")


@pytest.mark.slow
def test_a_run_records_its_sizes_and_resumes_with_them(wave_store, tmp_path):
    small = "steps=4", "checkpoint_every=2", "widths=8", "depths=1", "rows=4", "stages=[{}]"
    config = load_config("laptop", *small, "valid_samples=0")
    whole = train(config, wave_store, tmp_path / "whole")
    assert whole.config.from_store == ()
    assert whole.config.training.reversal > 0
    cut = shutil.copytree(whole.path, tmp_path / "cut")
    shutil.rmtree(cut / "checkpoints/4")
    resumed = train(config, wave_store, cut)
    assert rows(cut) == rows(whole.path)
    np.testing.assert_equal(*(run.checkpoints.read_weights("latest") for run in (resumed, whole)))
