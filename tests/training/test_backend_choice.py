"""A run's back end on GPUs or TPUs, which a CPU stands in for."""

import json
import shutil

import pytest

from pear_jax.kernels import pallas_layer
from pear_jax.kernels.trial import Trial
from pear_jax.runs.run import Backend, Run
from pear_jax.runs.settings import to_toml
from pear_jax.training import backend_choice, loop
from pear_jax.training.session import train
from tests.accelerators import does_not_compile, pretend_accelerator
from tests.kernels.test_trial import warnings
from tests.toys import finish, losses, start_python, tiny_config
from tests.training.test_processes import coordinator

pytestmark = pytest.mark.slow

TPU = "TPU v5 lite"
SHORT = ("depths=[1,0,0]", "valid_samples=0", "batch_size=1")


@pytest.fixture(scope="module")
def started(wave_store, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        assert not (timings := pretend_accelerator(patch))
        run = train(tiny_config(*SHORT, "steps=2"), wave_store, tmp_path_factory.mktemp("a") / "b")
    assert len(timings) == 3  # Attention, its norm and the MLP's branch, but none of their parts.
    return run


@pytest.fixture
def copy(started, tmp_path):
    return shutil.copytree(started.path, tmp_path / "run")


@pytest.fixture
def resume(copy, wave_store, monkeypatch):
    """Resumes the copy, and gives its recorded back end and whether the step used the kernel."""

    def run():
        batches, kernel = [], pallas_layer.attention_layer

        def watched(x, *others):
            batches.append(len(x))
            return kernel(x, *others)

        original = loop.Trainer.run

        def watching(trainer):
            monkeypatch.setattr(pallas_layer, "attention_layer", watched)
            original(trainer)

        monkeypatch.setattr(loop.Trainer, "run", watching)
        resumed = train(tiny_config(*SHORT, "steps=4"), wave_store, copy)
        assert len(losses(copy)) == 4
        return resumed.backend, bool(batches)

    return run


def test_the_choice_is_recorded_and_kept(started, resume, monkeypatch):
    assert started.backend == Backend("pallas", TPU) and f"pallas, on {TPU}" in started.describe()
    timings = pretend_accelerator(monkeypatch, pallas_seconds=3.0)
    assert resume() == (Backend("pallas", TPU), True) and not timings


def test_another_kind_of_device_holds_a_new_trial(resume, monkeypatch, caplog):
    timings = pretend_accelerator(monkeypatch, pallas_seconds=3.0, device="A100")
    assert resume() == (Backend("einsum", "A100"), False)
    assert timings and not warnings(caplog)


def test_a_kept_kernel_that_now_fails_is_dropped(resume, monkeypatch, caplog):
    pretend_accelerator(monkeypatch, does_not_compile)
    assert resume() == (Backend("einsum", TPU), False)
    (notice,) = warnings(caplog)
    assert "unsupported chip" in notice


def test_a_run_from_before_the_record_keeps_einsum(resume, copy, monkeypatch):
    record = json.loads((copy / "run.json").read_text())
    del record["backend"]
    (copy / "run.json").write_text(json.dumps(record))
    timings = pretend_accelerator(monkeypatch)
    assert resume() == (Backend("einsum", TPU), False) and not timings


def test_the_environment_overrides_the_record(resume, monkeypatch):
    pretend_accelerator(monkeypatch)
    monkeypatch.setenv("PEAR_KERNELS", "einsum")
    assert resume() == (Backend("einsum", TPU), False)


def test_the_slowest_host_decides():
    hosts = [Trial(seconds={"pallas": pallas, "einsum": 2.0}) for pallas in (1.0, 3.0, 1.0)]
    assert hosts[0].winner == "pallas" and backend_choice._of_all_hosts(hosts).winner == "einsum"


HOST = """
import sys, jax, pytest
from pear_jax.cli.main import main
from pear_jax.kernels import backends, einsum
from pear_jax.training.loop import Trainer
from tests.accelerators import *

pretend_accelerator(pytest.MonkeyPatch(), {fault})
Trainer.run = lambda trainer: print("takes", backends.active_backend())
sys.exit(main())
"""


def test_all_hosts_fall_back_if_one_fails(wave_store, tmp_path):
    (tmp_path / "c.toml").write_text(to_toml(tiny_config(*SHORT, "batch_size=2")))
    places = "--config", tmp_path / "c.toml", "--data", wave_store, "--out", tmp_path / "run"
    flags = "train", *places, *coordinator(), "--hosts", 2, "--host-id"
    hosts = [
        start_python("-c", HOST.format(fault=own), *flags, host)
        for host, own in enumerate(["einsum.einsum_attention", "does_not_compile"])
    ]
    try:
        outputs = [finish(host) for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert all("takes einsum" in output for output in outputs)
    assert "".join(outputs).count("warning: on host 1, the Pallas kernel") == 1
    assert Run.open(tmp_path / "run").backend == Backend("einsum", TPU)
