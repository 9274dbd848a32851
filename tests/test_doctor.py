"""`pear doctor`, with faults that the tests inject."""

import jax
import pytest

from pear_jax import doctor
from pear_jax.checkup import machine, network
from pear_jax.checkup.findings import attempt
from pear_jax.cli.main import main
from pear_jax.kernels import dispatch
from pear_jax.kernels.cpu.library import load_kernels
from pear_jax.models.pear import PearConfig
from tests.accelerators import does_not_compile, pretend_accelerator
from tests.toys import finish, start_python
from tests.training.test_processes import coordinator

SMALL = PearConfig(width=16, depths=(1, 0, 0), heads=2)


@pytest.mark.parametrize(
    ("files", "variables", "advice"),
    [
        ({"dev/nvidiactl": ""}, {}, None),
        ({"dev/nvidia0": ""}, {}, 'pip install ".[cuda]"'),
        ({"dev/nvidia0": ""}, {"JAX_PLATFORMS": "cpu"}, "Unset JAX_PLATFORMS"),
        ({"dev/nvidia0": ""}, {"CUDA_VISIBLE_DEVICES": ""}, "Unset CUDA_VISIBLE_DEVICES"),
        ({"dev/kfd": ""}, {}, "ROCm"),
        ({"CARD/vendor": "0x10de\n", "CARD/class": "0x030200\n"}, {}, "Install its driver"),
        ({"CARD/vendor": "0x10de\n", "CARD/class": "0x040300\n"}, {}, None),
    ],
)
def test_a_gpu_that_jax_cannot_see_is_a_problem(files, variables, advice, tmp_path, monkeypatch):
    for name, content in files.items():
        path = tmp_path / name.replace("CARD", "sys/bus/pci/devices/0000:00:04.0")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(machine, "_version", lambda package: None)
    monkeypatch.setattr(machine.os, "environ", variables)
    problems = [finding.text for finding in machine.devices() if finding.failed]
    assert len(problems) == bool(advice)
    assert all("JAX cannot see it" in text and advice in text for text in problems)


def test_a_jax_that_does_not_start_is_reported_without_secrets(monkeypatch, capsys):
    def fail():
        raise RuntimeError("Unable to initialize backend 'cuda'")

    monkeypatch.setattr(jax, "devices", fail)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-key")
    assert main(["doctor"]) == 1
    text = capsys.readouterr().out
    assert f"jax {jax.__version__}" in text and "PROBLEM: JAX does not start: Unable" in text
    assert "dummy-key" not in text


def test_an_accelerator_is_checked_where_jax_platforms_leaves_out_the_cpu(monkeypatch):
    devices, runs = jax.local_devices(), []

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['tpu']")
        return devices

    def run(step, backend, device):
        runs.append(jax.config.values["jax_default_matmul_precision"])
        return network._Outcome(1.0, 1.0, seconds=1.0)

    monkeypatch.setattr(network, "_MODEL", SMALL)
    step = network.StepCheck(8)
    pretend_accelerator(monkeypatch)
    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(network.StepCheck, "_run", run)
    (finding,) = step.on_backend("pallas")
    assert not finding.failed and "off this device's einsum in full float32" in finding.text
    assert runs == [None, "highest"]


@pytest.mark.slow
def test_right_and_wrong_gradients_and_a_kernel_that_does_not_compile(monkeypatch, tmp_path):
    if not load_kernels():
        pytest.skip("no C++ compiler")
    monkeypatch.setattr(network, "_MODEL", SMALL)
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    checkup = doctor(8)
    assert not checkup.problems and str(checkup).count("ms a step") == 2

    step, fused = network.StepCheck(8), dispatch.calls.attention
    with monkeypatch.context() as patch:
        wrong = lambda qkv, bias, labels: fused(qkv, jax.lax.stop_gradient(bias), labels)  # noqa: E731
        patch.setattr(dispatch.calls, "attention", wrong)
        jax.clear_caches()
        (finding,) = step.on_backend("auto")
    jax.clear_caches()
    assert finding.failed and "1e+00 in the gradient" in finding.text

    pretend_accelerator(monkeypatch, does_not_compile)
    (finding,) = attempt("pallas", lambda: step.on_backend("pallas"))
    assert finding.failed and "unsupported chip" in finding.text


HOST = """
import sys, jax
from pear_jax.checkup import network
from pear_jax.cli.main import main

network.StepCheck.on_backend = lambda step, name: []
psum = jax.lax.psum
jax.lax.psum = lambda x, axis_name: psum(x, axis_name) + {error}
sys.exit(main())
"""


@pytest.mark.slow
def test_a_wrong_sum_on_the_second_host_reaches_the_first():
    flags = "doctor", "--nside", 8, *coordinator(), "--hosts", 2, "--host-id"
    hosts = [start_python("-c", HOST.format(error=n), *flags, n, devices=2) for n in (0, 1)]
    try:
        first, second = (finish(host, code=1) for host in hosts)
    finally:
        for host in hosts:
            host.kill()
    assert "4 x cpu, on 2 hosts" in first and "over 4 devices are right" in first
    assert "host 1: collectives" in first and "gave 8,388,608 wrong values" in first
    assert "collectives" not in second
