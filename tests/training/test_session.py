import dataclasses
import logging
import resource
import shutil

import jax
import numpy as np
import pytest

from pear_jax.data.store import Store
from pear_jax.errors import InputError
from pear_jax.runs.checkpoints import Progress
from pear_jax.runs.config import Stage
from pear_jax.runs.run import Run
from pear_jax.runs.settings import override
from pear_jax.runs.weights import weights_of
from pear_jax.training import folder
from pear_jax.training.periods import choose_periods
from pear_jax.training.preparation import draft_run, initial_model
from pear_jax.training.session import train
from pear_jax.training.tasks import task_for
from tests.toys import RICH, START, losses, rows, tiny_config, write_waves


def final_weights(run):
    return Run.open(run).checkpoints.read_latest("model", "training")[1]


@pytest.fixture(scope="module")
def plain(wave_store, tmp_path_factory):
    """Twelve steps of four samples, which cross the end of an epoch of 35."""
    config = tiny_config("steps=12", "validate_every=4")
    return train(config, wave_store, tmp_path_factory.mktemp("plain") / "run")


@pytest.fixture
def copy(plain, tmp_path):
    return shutil.copytree(plain.path, tmp_path / "moved")


def test_the_loss_falls_and_curves_are_written(wave_run):
    history = losses(wave_run.path)
    assert [row["step"] for row in rows(wave_run.path)] == list(range(1, 61))
    assert np.mean(history[-5:]) < 0.5 * np.mean(history[:5])
    (events,) = (wave_run.path / "tensorboard").iterdir()
    assert events.read_bytes().count(b"gradient_norm") == 60


def test_resuming_equals_an_unbroken_run(plain, wave_store, tmp_path):
    train(tiny_config("steps=5"), wave_store, tmp_path / "run")
    train(tiny_config("steps=12"), wave_store, tmp_path / "run")
    assert losses(tmp_path / "run") == losses(plain.path)
    np.testing.assert_equal(final_weights(tmp_path / "run"), final_weights(plain.path))


@pytest.mark.parametrize("damage", ["cut", "flip"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(plain, copy, wave_store, caplog, damage):
    for file in (copy / "checkpoints/12/model").rglob("d/*"):
        content = bytearray(file.read_bytes())
        content[len(content) // 2] ^= 1
        file.write_bytes(content[:10] if damage == "cut" else content)
    train(plain.config, wave_store, copy)
    assert "12 fails its checksum: it is damaged" in caplog.text
    assert rows(copy) == rows(plain.path)
    np.testing.assert_equal(final_weights(copy), final_weights(plain.path))


def test_a_stray_file_does_not_spoil_a_checkpoint(copy):
    (copy / "checkpoints/12/model/.DS_Store").write_bytes(b"finder")
    assert Run.open(copy).checkpoints.read_latest("model")[0].step == 12


@pytest.mark.slow
def test_resuming_across_a_change_of_rollout_length(wave_store, tmp_path):
    recipe = ("steps=6", "schedule=cosine", "checkpoint_every=1", "rematerialise=true")
    config = override(tiny_config(*recipe), {"stages": [Stage(), Stage(0.2, 2, 1e-3)]})
    whole = train(config, wave_store, tmp_path / "whole").path
    cut = shutil.copytree(whole, tmp_path / "cut")
    shutil.rmtree(cut / "checkpoints/6")
    train(config, wave_store, cut)
    assert rows(cut) == rows(whole)
    assert [row["learning_rate"] for row in rows(cut)][::5] == [1e-2, 1e-3]
    np.testing.assert_equal(final_weights(cut), final_weights(whole))
    # The first stage's loss is lower, but only a stage's own losses compete.
    first, second = (row["valid_loss"] for row in rows(cut)[4:])
    assert first < second
    assert Run.open(cut).checkpoints.read_latest()[0].best_step == 6


@pytest.mark.slow
def test_accumulation_changes_nothing_but_rounding(plain, wave_store, tmp_path):
    run = train(tiny_config("steps=4", "accumulate=2"), wave_store, tmp_path / "run")
    np.testing.assert_allclose(losses(run.path), losses(plain.path)[:4], atol=1e-5)
    assert rows(run.path)[3]["valid_loss"] == pytest.approx(rows(plain.path)[3]["valid_loss"], 1e-4)


@pytest.mark.slow
def test_bfloat16_stays_near_float32_and_keeps_float32_weights(plain, wave_store, tmp_path):
    run = train(tiny_config("precision=bfloat16", "valid_samples=0"), wave_store, tmp_path / "run")
    assert losses(run.path) != losses(plain.path)[:6]
    np.testing.assert_allclose(losses(run.path), losses(plain.path)[:6], rtol=0.05)
    assert {w.dtype.name for w in final_weights(run.path)["model"].values()} == {"float32"}


@pytest.mark.slow
def test_muon_learns_an_ensemble_from_another_runs_weights(plain, wave_store, tmp_path):
    changes = ("optimiser=muon", "loss=crps", "noise=2", "clip_norm=1", "valid_samples=0")
    config = tiny_config(*changes, "steps=10", "seed=1", f"init_from={plain.path}")
    history = losses(train(config, wave_store, tmp_path / "run").path)
    assert history[-1] < history[0]
    # The seeds differ, so weights that were drawn afresh would be unrelated to the parent's.
    name = "embed_upper/linear/kernel"
    kernels = [final_weights(run)["model"][name].ravel() for run in (plain.path, tmp_path / "run")]
    assert np.corrcoef(kernels)[0, 1] > 0.9


def test_weights_of_another_shape_are_not_inherited(plain, wave_store, tmp_path):
    store, config = Store.open(wave_store), tiny_config("width=16", f"init_from={plain.path}")
    task = task_for(draft_run(tmp_path, config, store, *choose_periods(store, None, None)))
    with pytest.raises(InputError, match="no weights of shape"):
        initial_model(task)


@pytest.mark.slow
def test_the_best_checkpoint_is_that_of_the_lowest_validation_loss(tmp_path):
    def reverse(states):
        """In the validation times the wave flips at each step, so learning raises that loss."""
        states[37::2] = 2 * states.mean(axis=(0, 2), keepdims=True) - states[37::2]

    store, path = write_waves(tmp_path / "flipping.zarr", change=reverse), tmp_path / "run"
    train(tiny_config("steps=4"), store, path)
    early = final_weights(path)["model"]
    run = train(tiny_config("steps=16", "validate_every=4"), store, path)
    scored = {row["step"]: row["valid_loss"] for row in rows(path) if "valid_loss" in row}
    assert list(scored) == [4, 8, 12, 16]
    assert min(scored, key=scored.get) == 4
    assert run.checkpoints.steps() == [4, 12, 16]
    for which, expected in (("best", early), ("latest", final_weights(path)["model"])):
        np.testing.assert_equal(jax.device_get(weights_of(run.model(which))), expected)


def test_changed_settings_or_data_are_named(copy, wave_store, tmp_path):
    with pytest.raises(InputError, match=r"training.learning_rate was 0.01 and is now 0.5"):
        train(tiny_config("steps=20", "learning_rate=0.5"), wave_store, copy)
    with pytest.raises(InputError, match="--train was"):
        train(tiny_config("steps=20"), wave_store, copy, train="2020-01-01/2020-01-05")
    other = write_waves(tmp_path / "other.zarr", change=lambda states: states[7].fill(1))
    with pytest.raises(InputError, match="other times or values"):
        train(tiny_config("steps=20"), other, copy)
    with pytest.raises(InputError, match="already taken 12 steps"):
        train(tiny_config("steps=3"), wave_store, copy)
    assert len(rows(copy)) == 12


def test_a_store_with_later_times_still_resumes(plain, copy, tmp_path):
    longer = write_waves(tmp_path / "longer.zarr", range(60))
    shutil.rmtree(copy / "checkpoints/12")
    resumed = train(plain.config, longer, copy)
    assert rows(copy) == rows(plain.path)
    np.testing.assert_equal(final_weights(copy), final_weights(plain.path))
    assert (resumed.data.train, resumed.data.valid) == (plain.data.train, plain.data.valid)


@pytest.mark.slow
def test_overwriting_leaves_nothing_of_the_old_run(plain, copy, wave_store):
    run = train(tiny_config("steps=2"), wave_store, copy, overwrite=True)
    assert run.checkpoints.steps() == [2]
    assert losses(copy) == losses(plain.path)[:2]
    assert len(list((copy / "tensorboard").iterdir())) == 1


def test_two_trainers_cannot_share_a_run(copy, wave_store):
    with folder.claimed(copy, False, []), pytest.raises(InputError, match="another trainer"):
        train(tiny_config("steps=20"), wave_store, copy, overwrite=True)
    assert len(rows(copy)) == 12


def test_a_run_that_appears_before_the_lock_is_held_is_kept(
    plain, wave_store, tmp_path, monkeypatch
):
    claimed = folder.claimed

    def after_another_trainer(path, *rest):
        shutil.copytree(plain.path, path)
        return claimed(path, *rest)

    monkeypatch.setattr(folder, "claimed", after_another_trainer)
    with pytest.raises(InputError, match="another trainer has written"):
        train(tiny_config("seed=7"), wave_store, tmp_path / "run")
    assert Run.open(tmp_path / "run").config == plain.config


def test_a_folder_that_holds_something_else_is_refused(wave_store, tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(InputError, match="--overwrite"):
        train(tiny_config(), wave_store, tmp_path)
    with pytest.raises(InputError, match="would remove"):
        train(tiny_config(), wave_store, wave_store.parent, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_diverging_loss_stops_training_and_keeps_the_last_good_checkpoint(wave_store, tmp_path):
    config = tiny_config("steps=8", "valid_samples=0")
    config = override(config, {"stages": [Stage(), Stage(learning_rate=1e30)]})
    with pytest.raises(FloatingPointError, match=r"at step [67] .* samples of 2020-01"):
        train(config, wave_store, tmp_path / "run")
    run = Run.open(tmp_path / "run")
    assert run.checkpoints.steps() == [4]
    assert all(np.isfinite(w).all() for w in final_weights(run.path)["model"].values())


def test_a_full_disk_keeps_the_earlier_checkpoints(plain, copy, wave_store, monkeypatch):
    def full(arrays):
        raise OSError(28, "No space left on device")

    longer = tiny_config("steps=13")
    with monkeypatch.context() as patch:
        patch.setattr("pear_jax.runs.checkpoints.asdict", full)
        with pytest.raises(OSError, match="No space"):
            train(longer, wave_store, copy)
    assert Run.open(copy).checkpoints.steps() == plain.checkpoints.steps()
    train(longer, wave_store, copy)
    assert [row["step"] for row in rows(copy)] == list(range(1, 14))


def test_a_write_that_the_system_refuses_is_reported_as_such(copy):
    checkpoints, limits = Run.open(copy).checkpoints, resource.getrlimit(resource.RLIMIT_FSIZE)
    before = sorted(checkpoints.folder.iterdir())
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, limits[1]))
    try:
        with pytest.raises(OSError, match=r"too large.*checkpoints"):
            checkpoints.write(
                Progress(13), {"model": {"w": np.random.default_rng(0).random(10**6)}}
            )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(checkpoints.folder.iterdir()) == before


def test_no_sample_spans_a_gap_or_the_validation_border(tmp_path, caplog):
    store = write_waves(tmp_path / "gap.zarr", [*range(10), *range(12, 30)])
    with caplog.at_level(logging.INFO, "pear_jax"):
        run = train(tiny_config("steps=1"), store, tmp_path / "run", valid="2020-01-06/2020-01-08")
    assert "16 samples; 3 were dropped" in caplog.text
    samples = task_for(run).samples(Store.open(store), run.data.train, Stage(), True)
    assert ((samples.times - START) // 21600).tolist() == [*range(9), *range(12, 19)]


def test_validation_times_do_not_touch_the_statistics(plain, tmp_path):
    store = write_waves(tmp_path / "other.zarr", change=lambda states: states[36:].fill(7))
    run = train(tiny_config("steps=1"), store, tmp_path / "run")
    np.testing.assert_equal(
        dataclasses.asdict(run.statistics), dataclasses.asdict(plain.statistics)
    )
    np.testing.assert_equal(run.time_mean, plain.time_mean)


@pytest.mark.parametrize(
    ("changes", "periods", "message"),
    [
        ((), {"train": "2020-01-01/2020-01-05", "valid": "2020-01-05/2020-01-09"}, "overlaps"),
        ((), {"train": "1999"}, "no time in 1999"),
        (("step=4h",), {}, "6h apart"),
        (("variables=temperature",), {}, "has no temperature"),
        (("levels=300",), {}, "300 hPa"),
        (("history=39",), {}, "no 40 times in a row"),
        (("loss=crps",), {}, "forecast.noise"),
        (("patch=64", *RICH), {}, "nside 16 or more"),
        (("devices=2",), {}, "1 are visible"),
        (("accumulate=3",), {}, "3 parts"),
    ],
)
def test_bad_requests_fail_before_anything_is_written(
    wave_store, tmp_path, changes, periods, message
):
    with pytest.raises(InputError, match=message):
        train(tiny_config(*changes), wave_store, tmp_path / "run", **periods)
    assert not (tmp_path / "run").exists()
