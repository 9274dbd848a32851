"""Which implementation the fused operations use."""

import os
from collections.abc import Container, Iterator
from contextlib import contextmanager

import jax

from pear_jax.errors import InputError
from pear_jax.kernels.cpu.library import load_kernels

BACKENDS = ("auto", "einsum", "pallas")
VARIABLE = "PEAR_KERNELS"

# Part of jit's cache key, so that a function traced for one back end is not reused for another.
_requested = jax.make_user_context(default_value=None)
_vetted = jax.make_user_context(default_value=None)


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Trace with this back end, whatever the PEAR_KERNELS environment variable says.

    "auto" is the fused C++ kernels on a CPU, and elsewhere the faster of the other two. "einsum"
    is plain JAX everywhere, and "pallas" is the Pallas attention kernel for TPUs and GPUs.
    """
    with _requested(_checked(name, "use_backend")):
        yield


def requested_backend() -> str:
    """The back end that `use_backend` names, or else the environment."""
    return _requested.value or _checked(os.environ.get(VARIABLE) or "auto", VARIABLE)


@contextmanager
def pallas_only_for(kinds: Container) -> Iterator[None]:
    """On a GPU or TPU, let `auto` take Pallas for these kinds of call, and hold no trials."""
    with _vetted(kinds):
        yield


def vetted_kinds() -> Container | None:
    """What `pallas_only_for` was given, if it applies."""
    return _vetted.value


def target_device() -> str:
    """The kind of device that is being traced for. A mesh may describe an absent TPU."""
    device = jax.sharding.get_abstract_mesh().abstract_device
    return (device or jax.local_devices()[0]).device_kind


def tracing_for_cpu() -> bool:
    """Whether the program being traced is for a CPU."""
    return target_device() == "cpu"


def active_backend() -> str:
    """What the request comes to on this machine: "cpu", "einsum" or "pallas".

    Under `auto`, "pallas" still leaves to einsum each kind of call that fails its trial.
    """
    requested = requested_backend()
    if requested != "auto":
        return requested
    if tracing_for_cpu():
        return "cpu" if load_kernels() else "einsum"
    if _vetted.value is not None:
        return "pallas" if _vetted.value else "einsum"
    default = jax.config.values["jax_default_device"]
    sent_to_cpu = getattr(default, "platform", default) == "cpu"
    # Hosts that each held a trial of their own might compile programs that do not match.
    return "einsum" if sent_to_cpu or jax.process_count() > 1 else "pallas"


def describe_backend() -> str:
    """The back end in use, in words."""
    active = active_backend()
    if active != "pallas":
        return f"fused C++ ({load_kernels()})" if active == "cpu" else active
    if tracing_for_cpu():
        return "Pallas (interpreted, and slow)"
    undecided = requested_backend() == "auto" and _vetted.value is None
    return "the faster of Pallas and einsum" if undecided else "Pallas"


def _checked(name: str, origin: str) -> str:
    if name not in BACKENDS:
        raise InputError(f"{origin}: no back end is called {name!r}.\nUse {', '.join(BACKENDS)}.")
    return name
