"""Real processes on loopback, with emulated devices."""

import json
import random
import re
import shutil
import signal
import socket
import textwrap
import time

import numpy as np
import pytest

from pear_jax.runs.run import Run
from pear_jax.runs.settings import override, to_toml
from pear_jax.training.session import train
from tests.toys import RICH, finish, losses, rows, start_python, tiny_config, write_waves
from tests.training.test_hybrid_task import hybrid_config

pytestmark = pytest.mark.slow

STEPS = 40
# The loss is smooth: the kink of L1 amplifies rounding, until layouts drift apart after 20 steps.
CONFIG = tiny_config(*RICH, "loss=l2", f"steps={STEPS}", "learning_rate=1e-3", "valid_samples=0")
PROGRAM = """
import os, signal, sys, time
from pear_jax.cli.main import main
from pear_jax.data.statistics import Survey
from pear_jax.runs.checkpoints import Checkpoints
from pear_jax.training.step import Steps

def held(owner, name, first):
    method = getattr(owner, name)
    setattr(owner, name, lambda *arguments: (first(*arguments[1:]), method(*arguments))[1])

{before}
sys.exit(main())
"""


@pytest.fixture(scope="module")
def unbroken(wave_store, tmp_path_factory):
    return train(CONFIG, wave_store, tmp_path_factory.mktemp("unbroken") / "run")


@pytest.fixture
def trainer(wave_store, tmp_path):
    (tmp_path / "config.toml").write_text(to_toml(CONFIG))
    started = []

    def start(*flags, devices=1, before=""):
        """`before` is code that runs first, and may use `held`."""
        places = ("--config", tmp_path / "config.toml", "--data", wave_store)
        program = PROGRAM.format(before=textwrap.dedent(before))
        arguments = ("train", *places, "--out", tmp_path / "run", *flags)
        started.append(start_python("-c", program, *arguments, devices=devices))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def coordinator():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--host-timeout", 20


def two_hosts(trainer, *flags, before=("", "")):
    shared = (*coordinator(), "--hosts", 2, *flags)
    return [trainer(*shared, "--host-id", host, before=before[host]) for host in (0, 1)]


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


def test_hosts_share_the_statistics_and_wait_past_every_limit(trainer, wave_store, tmp_path):
    """Gloo gives up on its first collective after 30 s, and JAX's shutdown after the timeout."""
    tell = "held(Survey, 'sums', lambda block, _: print('summing', block))\n"
    slow_to_write = "held(Checkpoints, 'write', lambda *_: time.sleep(9))"
    slow_to_compile = "held(Steps, '_train', lambda *_: time.sleep(36))"
    changes = ("scaling=percentile", "steps=2", "noise=0")
    flags = ("--host-timeout", 6, "--set", *changes)
    hosts = two_hosts(trainer, *flags, before=(tell + slow_to_write, tell + slow_to_compile))
    alone = train(override(CONFIG, changes), wave_store, tmp_path / "alone")

    blocks = [re.findall(r"summing range(.*)", finish(host)) for host in hosts]
    assert blocks == [["(0, 16)", "(32, 36)"], ["(16, 32)"]]
    run = Run.open(tmp_path / "run")
    assert run.checkpoints.steps() == [2]
    assert run.data == alone.data
    np.testing.assert_equal(vars(run.statistics), vars(alone.statistics))
    np.testing.assert_array_equal(run.time_mean, alone.time_mean)


def test_sigterm_to_a_host_that_waits_ends_one_that_works(trainer, tmp_path):
    endless = """
        def for_ever(block, on_state):
            while True:
                on_state()
                time.sleep(0.1)
        held(Survey, 'sums', for_ever)
    """
    signalled = """
        import threading
        held(Survey, 'sums', lambda *_: threading.Timer(2, os.kill, (os.getpid(), 15)).start())
    """
    for host in two_hosts(trainer, before=(endless, signalled)):
        finish(host, 128 + signal.SIGTERM)
    assert not list((tmp_path / "run").iterdir())


def test_bad_data_on_one_host_is_named_on_all(trainer, tmp_path):
    store = write_waves(tmp_path / "holed.zarr", change=lambda states: states[20].fill(np.nan))
    first, second = (finish(host, 2) for host in two_hosts(trainer, "--data", store))
    problem = f"{store} has missing values in mean_sea_level_pressure on 2020-01-06T00:00"
    assert f"error: host 1 failed: {problem}" in first
    assert f"error: {problem}" in second


def test_a_loader_that_fails_on_one_host_is_named_on_all(trainer, unbroken, tmp_path):
    """One pair of hosts tries three times: the first batch fails, a later one, then a held-out."""
    failing = """
        from pear_jax.errors import InputError
        from pear_jax.training import feed
        load_batches = feed.load_batches

        def failing(samples, batches, steps, *rest):
            for step, arrays in zip(steps, load_batches(samples, batches, steps, *rest)):
                if sys.argv[-1] == "1" and (len(steps), step) == fault:
                    raise InputError(f"no batch {fault}")
                yield arrays

        feed.load_batches, arguments = failing, sys.argv[1:]
        for fault in (40, 0), (40, 7):
            print("code", main([*arguments, "--set", "checkpoint_every=4"]), flush=True)
            arguments = arguments[:7]  # The hosts stay joined.
        from tests.toys import losses
        print("losses", losses(arguments[6]), "saved", os.listdir(f"{arguments[6]}/checkpoints"))
        fault = (1, 0)
        sys.exit(main([*arguments, "--steps", "8", "--set", "valid_samples=4"]))
    """
    first, second = (finish(host, 2) for host in two_hosts(trainer, before=(failing, failing)))
    for fault in (STEPS, 0), (STEPS, 7), (1, 0):
        assert f"error: host 1 failed: no batch {fault}" in first
        assert f"error: no batch {fault}" in second
    assert first.count("code 2") == second.count("code 2") == 2
    # No step with a stand-in for its batch was recorded or saved.
    recorded = json.loads(re.search(r"losses (.*) saved \['4'\]", first)[1])
    np.testing.assert_allclose(recorded, losses(unbroken.path)[:6], atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("flag", "problem"),
    [("--out", "is not the folder that host 0 writes"), ("--seed", "differ in their settings")],
)
def test_hosts_that_cannot_train_one_run_are_refused(trainer, tmp_path, flag, problem):
    shared = (*coordinator(), "--hosts", 2, "--host-id")
    value = {"--out": tmp_path / "another_disk", "--seed": 7}[flag]
    for host in (trainer(*shared, 0), trainer(*shared, 1, flag, value)):
        assert problem in finish(host, 2)


def test_hosts_share_a_hybrids_cache(trainer, wave_store, tmp_path):
    config = hybrid_config("steps=10", "loss=l2")
    (tmp_path / "config.toml").write_text(to_toml(config))
    tell = """
        from tests.training.test_hybrid_task import Drift
        held(Drift, 'advance', lambda _: print('advancing'))
    """
    hosts = two_hosts(trainer, before=(tell, tell))
    alone = train(config, wave_store, tmp_path / "alone")
    assert [finish(host).count("advancing") for host in hosts] == [18, 17]
    np.testing.assert_allclose(losses(tmp_path / "run"), losses(alone.path), rtol=1e-4)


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
