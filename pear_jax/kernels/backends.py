"""Which implementation the fused operations use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from pear_jax.errors import InputError
from pear_jax.kernels.cpu.library import load_kernels

BACKENDS = ("auto", "einsum", "pallas")
VARIABLE = "PEAR_KERNELS"

# Part of jit's cache key, so that a function traced for one back end is not reused for another.
_requested = jax.make_user_context(default_value=None)


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Trace with this back end, whatever the PEAR_KERNELS environment variable says.

    "auto" is the fused C++ kernels on a CPU and plain JAX elsewhere, "einsum" is plain JAX
    everywhere, and "pallas" is the Pallas attention kernel for TPUs and GPUs.
    """
    with _requested(_checked(name, "use_backend")):
        yield


def requested_backend() -> str:
    """The back end that `use_backend` names, or else the environment."""
    return _requested.value or _checked(os.environ.get(VARIABLE) or "auto", VARIABLE)


def tracing_for_cpu() -> bool:
    """Whether the program being traced is for a CPU. A mesh may describe an absent TPU instead."""
    device = jax.sharding.get_abstract_mesh().abstract_device
    return (jax.default_backend() if device is None else device.device_kind) == "cpu"


def active_backend() -> str:
    """What the request comes to on this machine: "cpu", "einsum" or "pallas"."""
    requested = requested_backend()
    if requested != "auto":
        return requested
    return "cpu" if tracing_for_cpu() and load_kernels() else "einsum"


def describe_backend() -> str:
    """The back end in use, in words."""
    active = active_backend()
    if active == "pallas":
        return "Pallas (interpreted, and slow)" if tracing_for_cpu() else "Pallas"
    return f"fused C++ ({load_kernels()})" if active == "cpu" else active


def _checked(name: str, origin: str) -> str:
    if name not in BACKENDS:
        raise InputError(f"{origin}: no back end is called {name!r}.\nUse {', '.join(BACKENDS)}.")
    return name
