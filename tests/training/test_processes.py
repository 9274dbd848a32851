"""Real processes on loopback, with emulated devices."""

import random
import shutil
import signal
import socket
import time

import numpy as np
import pytest

from pear_jax.runs.run import Run
from pear_jax.runs.settings import to_toml
from pear_jax.training.session import train
from tests.toys import RICH, finish, losses, rows, start_python, tiny_config

pytestmark = pytest.mark.slow

STEPS = 40
# The loss is smooth: the kink of L1 amplifies rounding, until layouts drift apart after 20 steps.
CONFIG = tiny_config(*RICH, "loss=l2", f"steps={STEPS}", "learning_rate=1e-3", "valid_samples=0")


@pytest.fixture(scope="module")
def unbroken(wave_store, tmp_path_factory):
    return train(CONFIG, wave_store, tmp_path_factory.mktemp("unbroken") / "run")


@pytest.fixture
def trainer(wave_store, tmp_path):
    (tmp_path / "config.toml").write_text(to_toml(CONFIG))
    started = []

    def start(*flags, devices=1):
        places = (
            "--config",
            tmp_path / "config.toml",
            "--data",
            wave_store,
            "--out",
            tmp_path / "run",
        )
        started.append(start_python("-m", "pear_jax", "train", *places, *flags, devices=devices))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def coordinator():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--host-timeout", 20


def two_hosts(trainer, *flags):
    shared = (*coordinator(), "--hosts", 2, *flags)
    return [trainer(*shared, "--host-id", host) for host in (0, 1)]


def two_slurm_tasks(trainer, monkeypatch, *flags):
    """With the variables that `srun` sets."""
    shared, tasks = (*coordinator(), "--cluster", "slurm", *flags), []
    job = {"JOB_ID": 1, "STEP_NODELIST": "localhost", "NTASKS": 2, "LOCALID": 0}
    for task in (0, 1):
        with monkeypatch.context() as patch:
            for name, value in (job | {"PROCID": task}).items():
                patch.setenv(f"SLURM_{name}", str(value))
            tasks.append(trainer(*shared))
    return tasks


def wait_for(condition, process, pause=0.05):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(pause)


def saved_step(run):
    steps = [int(path.name) for path in run.glob("checkpoints/[0-9]*")]
    return max(steps, default=0)


@pytest.mark.parametrize(
    ("layout", "later"),
    [
        ((), 2),
        (("--devices-per-sample", 2, "--set", "shard_optimiser=true", "rematerialise=true"), 1),
    ],
)
def test_four_devices_match_one_and_resume_on_fewer(
    trainer, unbroken, wave_store, tmp_path, layout, later
):
    output = finish(trainer("--steps", 20, *layout, devices=4))
    assert f"Devices: 4 (cpu), {2 if layout else 1} per sample" in output
    if later == 1:
        train(CONFIG, wave_store, tmp_path / "run")
    else:
        assert f"steps 21 to {STEPS}.\nDevices: 2" in finish(trainer(devices=later))
    np.testing.assert_allclose(losses(tmp_path / "run"), losses(unbroken.path), atol=1e-4, rtol=0)


def test_a_host_that_dies_ends_the_other_and_a_restart_goes_on(
    trainer, unbroken, wave_store, tmp_path, monkeypatch
):
    run = tmp_path / "run"
    first, second = two_hosts(trainer, "--set", "checkpoint_every=4")
    wait_for(lambda: saved_step(run) >= 8, second)
    second.kill()
    first.communicate(timeout=120)
    assert first.returncode != 0
    step = saved_step(run)

    layout = ("--devices-per-sample", 2, "--set", "shard_optimiser=true", "checkpoint_every=4")
    first, second = two_slurm_tasks(trainer, monkeypatch, *layout)
    wait_for(lambda: saved_step(run) > step, second)
    second.terminate()
    first_output, second_output = (finish(host, 128 + signal.SIGTERM) for host in (first, second))
    assert f"steps {step + 1} to {STEPS}" in first_output
    assert "Resuming" not in second_output
    assert saved_step(run) == rows(run)[-1]["step"] < STEPS

    train(CONFIG, wave_store, run)
    np.testing.assert_allclose(losses(run), losses(unbroken.path), atol=1e-4, rtol=0)


def test_kills_at_random_moments_change_no_bit(trainer, unbroken, tmp_path):
    run, chance = tmp_path / "run", random.Random(0)
    for during_a_save in (True, False, True):
        before, process = saved_step(run), trainer("--set", "checkpoint_every=1")
        wait_for(lambda before=before: saved_step(run) > before, process)
        time.sleep(chance.uniform(0, 0.1))
        if during_a_save:
            wait_for(lambda: any(run.glob("checkpoints/.*partial")), process, 0.002)
        process.kill()
        finish(process, -signal.SIGKILL)

    before, process = saved_step(run), trainer("--set", "checkpoint_every=2")
    wait_for(lambda: saved_step(run) > before, process)
    process.terminate()
    finish(process, 128 + signal.SIGTERM)
    assert before < saved_step(run) == rows(run)[-1]["step"] < STEPS

    moved = shutil.move(run, tmp_path / "moved")
    resumed = train(CONFIG, Run.open(moved).data.store, moved)
    assert rows(moved) == rows(unbroken.path)
    np.testing.assert_equal(
        resumed.checkpoints.read(STEPS, "model", "training")[1],
        unbroken.checkpoints.read(STEPS, "model", "training")[1],
    )
