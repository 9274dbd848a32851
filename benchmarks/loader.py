"""Training samples per second onto the device, against the raw read rate of the same store."""

import json
import statistics
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

from pear_jax.cli.terminal import run_command
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.loader import shuffled_batches
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import DAY
from pear_jax.grids import HealpixGrid
from pear_jax.runs.config import Stage
from pear_jax.runs.mesh import make_mesh
from pear_jax.training.configs import load_config
from pear_jax.training.feed import device_batches
from pear_jax.training.periods import choose_periods
from pear_jax.training.preparation import draft_run
from pear_jax.training.step import Steps
from pear_jax.training.tasks import task_for


def write_random_store(path: Path, times: int) -> Store:
    grid, random = HealpixGrid(64), np.random.default_rng(0)
    with write_store(path, grid, PEAR_FIELDS) as writer:
        for day in range(times):
            state = random.random((1, PEAR_FIELDS.size, grid.size), np.float32)
            writer.append(np.array([day * DAY]), state)
    return Store.open(path)


def contenders(store: Store, count: int) -> dict[str, Callable[[], None]]:
    """Ways to fetch `count` samples, each a pair of states, in the same shuffled order."""
    config = load_config("pear_nside64")
    task = task_for(draft_run(Path(), config, store, *choose_periods(store, None, None)))
    steps = Steps(task, make_mesh(config.execution, 1, 1, jax.devices()[:1]))
    samples = task.samples(store, task.run.data.train, Stage(), True)
    order = shuffled_batches(len(samples), 1, seed=0)
    pairs = [order[step][0] + np.arange(2) for step in range(count)]

    def read(threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda pair: store.read(pair).size, pairs))

    def load() -> None:
        for batch in device_batches(steps, samples, order, range(count)):
            jax.block_until_ready(batch)

    return {"raw read": lambda: read(1), "raw read, 2 threads": lambda: read(2), "loader": load}


def peak_bytes(function: Callable[[], None]) -> int:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main(times: int = 12, samples: int = 60, rounds: int = 5, out: Path = Path("loader.json")) -> None:
    """Measure on stores of random numbers at nside 64 with 69 fields.

    Args:
        times: Times in the short store; the long one has ten times as many.
        samples: Samples per round.
        rounds: Interleaved rounds, after one to warm up.
        out: Where to write the figures.
    """
    with tempfile.TemporaryDirectory() as folder:
        short = contenders(write_random_store(Path(folder, "short.zarr"), times), samples)
        long = contenders(write_random_store(Path(folder, "long.zarr"), 10 * times), samples)
        rates: dict[str, list[float]] = {name: [] for name in long}
        for _ in range(rounds + 1):
            for name, function in long.items():
                start = time.perf_counter()
                function()
                rates[name].append(samples / (time.perf_counter() - start))
        peaks = {times: peak_bytes(short["loader"]), 10 * times: peak_bytes(long["loader"])}

    medians = {name: statistics.median(values[1:]) for name, values in rates.items()}
    for name, values in rates.items():
        print(f"{name:<22}{medians[name]:7.1f} samples/s ({min(values[1:]):.1f} to {max(values[1:]):.1f})")
    share = medians["loader"] / max(medians["raw read"], medians["raw read, 2 threads"])
    print(f"The loader reaches {share:.0%} of the faster raw rate (target 70%).")
    for length, peak in peaks.items():
        print(f"Peak memory with {length} times: {peak / 1e6:.0f} MB")
    out.write_text(json.dumps({"samples_per_second": rates, "share": share, "peak_bytes": peaks}))


if __name__ == "__main__":
    sys.exit(run_command(main))
