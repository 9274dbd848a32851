"""What a training step costs on some devices, found by compiling it and without running it."""

import importlib.util
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import NamedSharding, PartitionSpec

from pear_jax.data.fields import PEAR_FIELDS, Fields
from pear_jax.data.store import Store
from pear_jax.data.times import DAY, GREGORIAN, Period, parse_duration
from pear_jax.errors import InputError
from pear_jax.grids import Grid, parse_grid
from pear_jax.kernels import use_backend
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.config import Config, Stage
from pear_jax.runs.mesh import make_mesh
from pear_jax.runs.program_cost import Collective, collectives, matrix_flops
from pear_jax.storage.outputs import PathLike
from pear_jax.training.configs import load_config
from pear_jax.training.optimisers import phases
from pear_jax.training.preparation import draft_run
from pear_jax.training.step import Steps
from pear_jax.training.tasks import task_for
from pear_jax.wording import counted


@dataclass(frozen=True)
class Plan:
    """The cost of one step of the stage with the longest rollout.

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

    @property
    def exchanged_bytes(self) -> int:
        """What one device receives in a step."""
        return sum(exchange.size * exchange.repeats for exchange in self.exchanges)

    def __str__(self) -> str:
        resident, temporary = self.resident_bytes / 1e9, self.temporary_bytes / 1e9
        lines = {
            "data": f"{counted(self.fields, 'field')} on {self.grid}",
            "devices": f"{self.devices} x {self.device}, {self.devices_per_sample} per sample",
            "batch": f"{self.batch_size}, with a rollout of {self.rollout}",
            "parameters": f"{self.parameters:,}",
            "FLOPs per step": f"{self.flops / 1e9:,.1f} GFLOP on all devices",
            "memory per device": f"{resident + temporary:.2f} GB "
            f"({resident:.2f} state and batch, {temporary:.2f} temporaries)",
            "bytes exchanged": f"{self.exchanged_bytes / 1e6:,.1f} MB per device and step",
        }
        table = "".join(f"{name:<19}{value}\n" for name, value in lines.items())
        return f"{table}Compiled, not run."


def plan(
    config: Config | PathLike, data: PathLike | None = None, topology: str | None = None
) -> Plan:
    """Compile the step for this machine, or for a TPU topology such as `v5e:4x4`.

    Without a store, the data is PEAR's 69 fields on the config's grid.
    """
    enable_compilation_cache()
    config = load_config(config)
    devices = tpu_devices(topology) if topology else jax.devices()
    store: Any = Store.open(data) if data else _BlankStore(config)
    everything = Period(int(store.times[0]), int(store.times[-1]))
    task = task_for(draft_run(Path(), config, store, everything, None))
    recipe = config.training
    mesh = make_mesh(config.execution, recipe.batch_size, task.cell_blocks(), devices)
    stage = max((phase.stage for phase in phases(recipe, 10**6)), key=lambda stage: stage.rollout)

    example = task.example(store, stage)
    steps = Steps(task, mesh)
    program = _compiled(_traced(steps, stage, example), mesh.size)
    with use_backend("einsum"):
        flops = matrix_flops(_traced(Steps(task, mesh), stage, example).jaxpr.jaxpr)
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
        flops=flops * mesh.size,
        resident_bytes=memory.argument_size_in_bytes
        + memory.output_size_in_bytes
        - memory.alias_size_in_bytes,
        temporary_bytes=memory.temp_size_in_bytes,
        exchanges=collectives(program.as_text()),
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


def _traced(steps: Steps, stage: Stage, example: dict[str, np.ndarray]) -> Any:
    def abstract(shape: tuple[int, ...], dtype: Any, spec: PartitionSpec) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype, sharding=NamedSharding(steps.mesh, spec))

    state = jax.tree.map(
        lambda x, sharding: abstract(x.shape, x.dtype, sharding.spec),
        steps.state_shapes,
        steps.state_shardings,
    )
    shapes = {name: (steps.recipe.batch_size, *np.shape(x)) for name, x in example.items()}
    batch = {k: abstract(s, example[k].dtype, steps.batch_spec(s)) for k, s in shapes.items()}
    step, rate = (abstract((), dtype, PartitionSpec()) for dtype in (np.int32, np.float32))
    stop = abstract((steps.mesh.size,), bool, steps.flag_sharding.spec)
    return steps.train.trace(stage, state, batch, step, rate, stop)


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
        self.times = step * np.arange(1000)

    def units(self, name: str) -> str:
        return ""

    def read(self, indices: Sequence[int], fields: Fields) -> np.ndarray:
        return np.zeros((len(indices), fields.size, self.grid.size), np.float32)

    def stream(self, indices: Sequence[int], fields: Fields) -> Iterator[np.ndarray]:
        return (self.read([index], fields)[0] for index in indices)
