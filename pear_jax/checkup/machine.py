"""The software and the devices of this host."""

import os
import platform
from collections import Counter
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import jax
from jax._src import hardware_utils  # JAX has no public way to count the TPUs it cannot open.

from pear_jax.checkup.findings import Finding
from pear_jax.wording import in_bytes

_PACKAGES = ("pear-jax", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "libtpu")
_PLUGINS = ("jax-cuda12-plugin", "jax-cuda13-plugin", "jax-rocm7-plugin")
# Named one by one, as the report is to be pasted in public and other variables hold keys.
_VARIABLES = (
    "PEAR_KERNELS", "JAX_PLATFORMS", "JAX_NUM_CPU_DEVICES", "JAX_DEFAULT_MATMUL_PRECISION",
    "JAX_ENABLE_X64", "XLA_FLAGS", "XLA_PYTHON_CLIENT_MEM_FRACTION", "LIBTPU_INIT_ARGS",
    "CUDA_VISIBLE_DEVICES",
)  # fmt: skip
_DEVICE_FILES = {"an NVIDIA GPU": "dev/nvidia[0-9]*", "an AMD GPU": "dev/kfd"}
_NVIDIA, _DISPLAY_CLASS = "0x10de", "0x03"
_ROOT = Path("/")


def software() -> Iterator[Finding]:
    """The system, the packages' versions, and the variables that steer JAX."""
    system = f"{platform.system()} {platform.release()}, {platform.machine()}"
    yield Finding("system", f"{system}, {os.cpu_count()} CPUs, Python {platform.python_version()}")
    versions = {name: _version(name) for name in (*_PACKAGES, *_PLUGINS)}
    yield Finding("packages", ", ".join(f"{name} {v}" for name, v in versions.items() if v))
    settings = [f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ]
    yield Finding("environment", "\n".join(settings) or "nothing set")


def devices() -> Iterator[Finding]:
    """The devices that JAX sees, and any accelerator that it does not."""
    counts = Counter(device.device_kind for device in jax.devices())
    text = ", ".join(f"{count} x {kind}" for kind, count in counts.items())
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        text += f", each with {in_bytes(limit)} for JAX"
    yield Finding("devices", text + f", on {jax.process_count()} hosts" * (jax.process_count() > 1))
    if jax.default_backend() == "cpu" and (present := _accelerator_present()):
        text = f"{present} is present, but JAX cannot see it.\n{_remedy(present)}"
        yield Finding("accelerator", text, failed=True)


def _accelerator_present() -> str | None:
    if hardware_utils.num_available_tpu_chips_and_device_id()[0]:
        return "a TPU"
    for name, pattern in _DEVICE_FILES.items():
        if any(_ROOT.glob(pattern)):
            return name
    for card in _ROOT.glob("sys/bus/pci/devices/*"):
        vendor, kind = ((card / name).read_text().strip() for name in ("vendor", "class"))
        if vendor == _NVIDIA and kind.startswith(_DISPLAY_CLASS):
            return "an NVIDIA card"
    return None


def _remedy(present: str) -> str:
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return "Unset JAX_PLATFORMS."
    if present == "a TPU":
        busy = "End any other process that holds the TPU."
        return busy if _version("libtpu") else 'Run `pip install ".[tpu]"`.'
    if present == "an AMD GPU":
        return "Install JAX's ROCm plugin."
    if present == "an NVIDIA card":
        return "Install its driver; in a container or a Slurm job, ask for the GPU."
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "Unset CUDA_VISIBLE_DEVICES."
    if any(_version(name) for name in _PLUGINS if "cuda" in name):
        return "Check with `nvidia-smi` that the driver runs, and is new enough for JAX's CUDA."
    return 'Run `pip install ".[cuda]"`.'


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
