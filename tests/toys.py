"""A store and a model small enough to train in a test."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from pear_jax.data.fields import Fields
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import HOUR, parse_time
from pear_jax.grids import HealpixGrid
from pear_jax.models.pear import PearConfig
from pear_jax.runs.config import Config, Training
from pear_jax.runs.settings import override

GRID = HealpixGrid(8)
FIELDS = Fields(("mean_sea_level_pressure",), ("v_component_of_wind",), (850.0, 500.0))
START = parse_time("2020-01-01")
RICH = (
    "history=2", "increment=true", "forcings=latitude,solar,mean", "noise=2", "average=0.9",
    "augment=quarter_turns,mirror",
)  # fmt: skip


def waves(times, grid=GRID):
    """A wave of zonal number 2 that travels east by 10 degrees in six hours."""
    longitude = grid.cell_longitudes - 10 * (np.asarray(times)[:, None] - START) / (6 * HOUR)
    wave = np.exp(2j * np.radians(longitude)) * np.cos(np.radians(grid.cell_latitudes)) ** 2
    return np.stack([1e5 + 1e3 * wave.real, 5 * wave.imag, 9 * wave.imag], axis=1).astype("f4")


def write_waves(path, steps=range(40), change=None):
    times = START + 6 * HOUR * np.array(steps)
    states = waves(times)
    if change:
        change(states)
    with write_store(path, GRID, FIELDS) as writer:
        writer.append(times, states)
    return path


def tiny_config(*changes):
    model = PearConfig(width=8, depths=(2, 0, 0), heads=1, patch=4, window=4)
    config = Config(model, training=Training(steps=6, batch_size=4, learning_rate=1e-2), grid="H8")
    return override(config, changes)


def rows(run):
    return [json.loads(line) for line in (Path(run) / "metrics.jsonl").read_text().splitlines()]


def losses(run):
    return [row["loss"] for row in rows(run)]


def start_python(*arguments, devices=1):
    """Start Python in a process of its own, which sees `devices` emulated devices."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, code=0):
    try:
        output, _ = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == code, output
    return output
