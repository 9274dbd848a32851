"""What a training step costs on some devices, found by compiling it and without running it."""

import importlib.util
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

from pear_jax.data.fields import PEAR_FIELDS, Fields
from pear_jax.data.store import Store
from pear_jax.data.times import DAY, GREGORIAN, Period, parse_duration
from pear_jax.errors import InputError
from pear_jax.grids import Grid, parse_grid
from pear_jax.kernels import use_backend
from pear_jax.kernels.backends import active_backend, requested_backend
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.config import Config
from pear_jax.runs.mesh import make_mesh
from pear_jax.runs.peak_rate import peak_flops
from pear_jax.runs.program_cost import Collective, collectives, matrix_flops
from pear_jax.storage.outputs import PathLike
from pear_jax.training.configs import load_config
from pear_jax.training.optimisers import phases
from pear_jax.training.periods import choose_periods
from pear_jax.training.preparation import draft_run
from pear_jax.training.step import Steps
from pear_jax.training.tasks import task_for
from pear_jax.training.tracing import traced_training
from pear_jax.wording import counted

_PAPERS_TIMES = 4018
"""The days of 2007 to 2017."""


@dataclass(frozen=True)
class Plan:
    """The cost of one step of the stage with the longest rollout, and the run's length.

    Memory and exchanges are per device.
    """

    grid: Grid
    fields: int
    device: str
    devices: int
    devices_per_sample: int
    batch_size: int
    rollout: int
    parameters: int
    flops: int
    """In matrix products and convolutions, on all devices together."""
    resident_bytes: int
    """Weights, optimiser state and the batch."""
    temporary_bytes: int
    exchanges: list[Collective]
    backend: str = "einsum"
    steps: int = 0
    run_flops: int = 0
    """Of all steps, each counted by its own stage."""
    peak_flops: float = math.inf
    """Per second, on all devices together."""

    @property
    def least_hours(self) -> float:
        """A lower bound on the run: its products alone, at the devices' peak rate."""
        return self.run_flops / self.peak_flops / 3600

    @property
    def exchanged_bytes(self) -> int:
        """What one device receives in a step."""
        return sum(exchange.size * exchange.repeats for exchange in self.exchanges)

    def __str__(self) -> str:
        resident, temporary = self.resident_bytes / 1e9, self.temporary_bytes / 1e9
        hours = f"{self.least_hours:.2g}" if self.least_hours < 10 else f"{self.least_hours:,.0f}"
        lines = {
            "data": f"{counted(self.fields, 'field')} on {self.grid}",
            "devices": f"{self.devices} x {self.device}, {self.devices_per_sample} per sample",
            "back end": "fused C++" if self.backend == "cpu" else self.backend,
            "batch": f"{self.batch_size}, with a rollout of {self.rollout}",
            "parameters": f"{self.parameters:,}",
            "FLOPs per step": f"{self.flops / 1e9:,.1f} GFLOP on all devices",
            "memory per device": f"{resident + temporary:.2f} GB "
            f"({resident:.2f} state and batch, {temporary:.2f} temporaries)",
            "bytes exchanged": f"{self.exchanged_bytes / 1e6:,.1f} MB per device and step",
            "steps": f"{self.steps:,}",
            "hours": f"at least {hours}: the products alone, at a peak of "
            f"{self.peak_flops / 1e12:,.2f} TFLOP/s",
        }
        table = "".join(f"{name:<19}{value}\n" for name, value in lines.items())
        return f"{table}Compiled, not run."


def plan(
    config: Config | PathLike,
    data: PathLike | None = None,
    topology: str | None = None,
    *,
    train: str | None = None,
) -> Plan:
    """Compile the step for this machine, or for a TPU topology such as `v5e:4x4`.

    `train` is the period that an epoch covers, as in training. Without a store, the data is the
    PEAR paper's 69 fields and 4,018 times, on the config's grid.
    """
    enable_compilation_cache()
    if train and not data:
        raise InputError("--train names a period of a store.\nPass --data too.")
    config = load_config(config)
    devices = tpu_devices(topology) if topology else jax.devices()
    store: Any = Store.open(data) if data else _BlankStore(config)
    everything = Period(int(store.times[0]), int(store.times[-1]))
    period = choose_periods(store, train, None)[0] if data else everything
    with use_backend("einsum"):
        task = task_for(draft_run(Path(), config, store, period, None))
        recipe = task.run.config.training
        mesh = make_mesh(config.execution, recipe.batch_size, task.cell_blocks(), devices)
        steps, spans = Steps(task, mesh), phases(recipe, recipe.steps or 0)
        stage = max((span.stage for span in phases(recipe, 10**6)), key=lambda one: one.rollout)
        examples = {one: task.example(store, one) for one in {stage, *(s.stage for s in spans)}}
        flops = {
            one: mesh.size * matrix_flops(traced_training(steps, one, example).jaxpr.jaxpr)
            for one, example in examples.items()
        }
    # No trial can be held without running, so `auto` is taken to choose Pallas.
    tries_pallas = requested_backend() == "auto" and devices[0].platform != "cpu"
    with use_backend("pallas" if tries_pallas else requested_backend()):
        program = _compiled(traced_training(steps, stage, examples[stage]), mesh.size)
        backend = active_backend()
    memory = program.memory_analysis()
    return Plan(
        grid=store.grid,
        fields=task.run.data.fields.size,
        device=devices[0].device_kind,
        devices=mesh.size,
        devices_per_sample=mesh.devices.shape[1],
        batch_size=recipe.batch_size,
        rollout=stage.rollout,
        parameters=sum(weight.size for weight in steps.state_shapes.weights.values()),
        flops=flops[stage],
        resident_bytes=memory.argument_size_in_bytes
        + memory.output_size_in_bytes
        - memory.alias_size_in_bytes,
        temporary_bytes=memory.temp_size_in_bytes,
        exchanges=collectives(program.as_text()),
        backend=backend,
        steps=recipe.steps or 0,
        run_flops=sum(len(span.steps) * flops[span.stage] for span in spans),
        peak_flops=peak_flops(mesh),
    )


def _compiled(traced: Any, devices: int) -> Any:
    """Compile the step, and explain a TPU compiler's refusal of one too large for the chip."""
    try:
        return traced.lower().compile()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        cause = str(error).partition("\n")[0].removeprefix("RESOURCE_EXHAUSTED: ")
        raise InputError(
            f"the step does not fit on {devices} of these devices: {cause}\n"
            "Raise --devices-per-sample, or set rematerialise=true or precision=bfloat16."
        ) from error


def tpu_devices(topology: str) -> Sequence[Any]:
    """Devices that can be compiled for and not run on."""
    if not re.fullmatch(r"v\d\w*:\d+(x\d+){1,2}", topology):
        raise InputError(f"{topology!r} is not a TPU topology.\nWrite it like v5e:2x2 or v4:2x2x2.")
    if importlib.util.find_spec("libtpu") is None:
        raise InputError(
            "planning for a TPU needs its compiler.\n"
            'Run `pip install ".[tpu]"` in an environment of its own, and plan there.'
        )
    # Without these, libtpu asks a cloud metadata server what machine it is on.
    os.environ["TPU_SKIP_MDS_QUERY"] = "1"
    os.environ.setdefault("TPU_ACCELERATOR_TYPE", "v5litepod-4")
    os.environ.setdefault("TPU_WORKER_HOSTNAMES", "localhost")
    os.environ.setdefault("TPU_WORKER_ID", "0")
    jax.config.update("jax_platforms", "cpu")
    try:
        return topologies.get_topology_desc(topology, platform="tpu").devices
    except RuntimeError as error:
        raise InputError(
            f"the TPU compiler does not know {topology} ({error}).\n"
            "For one chip, use v5e:2x2 with --devices 1."
        ) from error


class _BlankStore:
    """Zeros in the place of data, since only shapes matter."""

    path, calendar, simulated, statics = Path("the planned data"), GREGORIAN, False, ()
    fields, daily_mean = PEAR_FIELDS, False

    def __init__(self, config: Config) -> None:
        self.attrs: dict[str, str] = {}
        self.windows: dict[str, int] = {}
        self.grid = parse_grid(config.grid)
        step = parse_duration(config.forecast.step) if config.forecast.step else DAY
        self.times = step * np.arange(_PAPERS_TIMES)

    def units(self, name: str) -> str:
        return ""

    def read(self, indices: Sequence[int], fields: Fields) -> np.ndarray:
        return np.zeros((len(indices), fields.size, self.grid.size), np.float32)

    def stream(self, indices: Sequence[int], fields: Fields) -> Iterator[np.ndarray]:
        return (self.read([index], fields)[0] for index in indices)
